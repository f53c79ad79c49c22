apiVersion: v1
kind: Service
metadata:
  name: pausegate
  labels:
    app.kubernetes.io/name: pausegate
spec:
  selector:
    app.kubernetes.io/name: pausegate
  ports:
    - name: http
      port: 8080
      targetPort: http
