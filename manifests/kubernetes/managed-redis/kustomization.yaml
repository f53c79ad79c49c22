# Pausegate, with a Redis that is run elsewhere. docs/redis.md says what that Redis needs.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: pausegate
resources:
  - ../base
  - network-policy.yaml
patches:
  - path: redis-url.yaml
