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
    # Put the subnet and port of your Redis here.
    - to:
        - ipBlock:
            cidr: 192.0.2.0/24
      ports:
        - port: 6379
