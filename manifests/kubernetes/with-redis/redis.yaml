apiVersion: v1
kind: Service
metadata:
  name: pausegate-redis
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: pausegate-redis
  ports:
    - name: redis
      port: 6379
      targetPort: redis
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pausegate-redis
spec:
  serviceName: pausegate-redis
  # More would be separate stores, not replicas.
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: pausegate-redis
  template:
    metadata:
      labels:
        app.kubernetes.io/name: pausegate-redis
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: redis
          image: redis:7.2-bookworm
          workingDir: /data
          command:
            - sh
            - -ec
            - |
              password=$(cat /etc/redis/secrets/redis-password)
              exec redis-server /etc/redis/config/redis.conf --requirepass "${password:?}"
          ports:
            - name: redis
              containerPort: 6379
          livenessProbe:
            tcpSocket:
              port: redis
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # Reads the password each time, so that it follows a rotation.
          readinessProbe:
            exec:
              command:
                - sh
                - -ec
                - REDISCLI_AUTH=$(cat /etc/redis/secrets/redis-password) redis-cli ping | grep -q PONG
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 100m
              memory: 2Gi
            limits:
              cpu: "2"
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /data
            - name: config
              mountPath: /etc/redis/config
              readOnly: true
            - name: secrets
              mountPath: /etc/redis/secrets
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: pausegate-redis
        - name: secrets
          secret:
            secretName: pausegate
            defaultMode: 0440
            # Redis must not see the signing key.
            items:
              - key: redis-password
                path: redis-password
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
