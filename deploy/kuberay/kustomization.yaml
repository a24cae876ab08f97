# `kubectl apply -k deploy/kuberay`, after the steps in docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [cluster.yaml, driver.yaml, network.yaml, storage.yaml]
images:
  - name: oddflow
    newName: registry.example.com/oddflow
    newTag: 0.1.0
configMapGenerator:
  # Its name changes with the file, so an edit restarts the driver.
  - name: oddflow-flow
    files: [flow.yaml]
