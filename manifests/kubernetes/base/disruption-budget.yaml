apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pausegate
spec:
  maxUnavailable: 1
  # With Redis away no pod is ready, and that should not hold up a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: pausegate
