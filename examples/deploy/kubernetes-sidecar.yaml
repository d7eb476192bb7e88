# A gateway inside a program's own pod, on loopback, so it needs no certificate. As a sidecar it starts
# before the program and stops after it. This needs Kubernetes 1.29 or later.
#
# The store must be a Redis or PostgreSQL URL, since old and new pods overlap during a rollout.
#
#   kubectl create secret generic clear --from-literal=CLEAR_BASE_URL=https://api.clear.in \
#       --from-file=CLEAR_CLIENT_SECRET=secret.txt --from-file=CLEAR_TOKEN_STORE=store-url.txt
apiVersion: apps/v1
kind: Deployment
metadata:
  name: invoicing
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: invoicing }
  template:
    metadata:
      labels: { app.kubernetes.io/name: invoicing }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8289"
        prometheus.io/path: /-/metrics
    spec:
      # Covers the gateway's drain, and saving a token request that is in flight.
      terminationGracePeriodSeconds: 120
      initContainers:
        - name: clear-auth
          image: your-registry/clear-auth
          restartPolicy: Always
          # The kubelet and Prometheus cannot reach loopback, so they get an address of their own.
          args: [serve, "--monitor-listen=0.0.0.0:8289", --log-format=json]
          envFrom:
            - secretRef: { name: clear }
          # There is no readiness probe, so that a fault at Clear does not make the whole pod unready.
          startupProbe:
            httpGet: { path: /-/live, port: 8289 }
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /-/live, port: 8289 }
          # At its default limits the gateway stays under 450 MiB. Raise these if you raise those.
          resources:
            requests: { cpu: 100m, memory: 512Mi }
            limits: { memory: 512Mi }
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
      containers:
        - name: invoicing
          image: your-registry/invoicing
          env:
            - { name: CLEAR_BASE_URL, value: "http://127.0.0.1:8288" }
---
# The monitoring port asks for no key, so only Prometheus's namespace may reach it. The first rule keeps
# the program's own TCP ports open; leave it out if the pod has a policy already.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: invoicing-clear-auth
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: invoicing }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 1, endPort: 8288 }, { port: 8290, endPort: 65535 }]
    - ports: [{ port: 8289 }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
