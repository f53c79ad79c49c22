apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pausegate-to-redis
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: pausegate
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: pausegate-redis
      ports:
        - port: 6379
---
# Only Pausegate reaches Redis, and Redis reaches nothing.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pausegate-redis
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: pausegate-redis
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: pausegate
      ports:
        - port: 6379
