# holdfast as a node-local cache: kubectl apply -k conf/kubernetes
# docs/kubernetes.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: kube-system
resources:
  - rbac.yaml
  - daemonset.yaml
images:
  - name: holdfast
    newName: holdfast # Build it from the Dockerfile, and name your copy here.
# The ConfigMap is named after its contents, so a change to either file replaces the pods.
configMapGenerator:
  - name: holdfast
    files:
      - holdfast.toml
      - prepare-node.sh
