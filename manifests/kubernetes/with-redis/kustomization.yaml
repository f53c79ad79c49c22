# Pausegate, and one Redis on a persistent volume.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: pausegate
resources:
  - ../base
  - redis.yaml
  - network-policy.yaml
configMapGenerator:
  - name: pausegate-redis
    files:
      - redis.conf
patches:
  - path: redis-url.yaml
