"""An autoencoder per sensor that learns from every reading."""
