# Only Slack's signed requests come from outside. In Socket Mode, leave this file out.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: pausegate
spec:
  ingressClassName: nginx
  tls:
    - hosts: [pausegate.example.com]
      secretName: pausegate-tls
  rules:
    - host: pausegate.example.com
      http:
        paths:
          - path: /slack/
            pathType: Prefix
            backend:
              service:
                name: pausegate
                port:
                  name: http
