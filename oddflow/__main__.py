from oddflow.cli.main import main

main()
