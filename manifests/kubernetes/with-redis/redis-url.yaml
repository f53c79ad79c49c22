apiVersion: apps/v1
kind: Deployment
metadata:
  name: pausegate
spec:
  template:
    spec:
      containers:
        - name: pausegate
          env:
            - name: REDIS_URL
              value: redis://pausegate-redis:6379
