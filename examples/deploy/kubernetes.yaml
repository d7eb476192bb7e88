# Two gateways behind a Service. Programs use https://clear-auth.NAMESPACE.svc as their base URL.
# For a gateway inside one program's pod, see kubernetes-sidecar.yaml.
#
# Put config.toml in a folder with the secret and key files that it names by relative paths. It must
# set `token_store` to a Redis or PostgreSQL URL, or the two gateways revoke each other's tokens.
#
#   kubectl create secret generic clear-auth --from-file=THAT_FOLDER
#   kubectl create secret tls clear-auth-tls --cert=cert.pem --key=key.pem
#   kubectl apply -f kubernetes.yaml    # after setting `image`, and Prometheus's namespace
#
# The gateways pick up a change to either Secret without a restart.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: clear-auth
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: clear-auth }
  template:
    metadata:
      labels: { app.kubernetes.io/name: clear-auth }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8289"
        prometheus.io/path: /-/metrics
    spec:
      automountServiceAccountToken: false
      # Covers the shutdown delay, the drain, and saving a token request that is in flight.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      # On different nodes where there are several, so that the loss of one node leaves a gateway.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: clear-auth }
      containers:
        - name: gateway
          image: your-registry/clear-auth
          args:
            - serve
            - --config=/etc/clear-auth/config.toml
            - --listen=0.0.0.0:8288
            - --tls-cert=/etc/clear-auth-tls/tls.crt
            - --tls-key=/etc/clear-auth-tls/tls.key
            # This port shows every workspace's name, so the Service leaves it out.
            - --monitor-listen=0.0.0.0:8289
            # The Service goes on sending requests for a moment after SIGTERM.
            - --shutdown-delay=10s
            - --log-format=json
          ports:
            - { name: https, containerPort: 8288 }
            - { name: monitoring, containerPort: 8289 }
          livenessProbe:
            httpGet: { path: /-/live, port: monitoring }
          readinessProbe:
            httpGet: { path: /-/ready, port: monitoring }
            periodSeconds: 5
          # At its default limits the gateway stays under 450 MiB. Raise these if you raise those.
          resources:
            requests: { cpu: 100m, memory: 512Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # Whole folders, because a file that is mounted with `subPath` is never updated.
          volumeMounts:
            - { name: config, mountPath: /etc/clear-auth, readOnly: true }
            - { name: tls, mountPath: /etc/clear-auth-tls, readOnly: true }
      volumes:
        - name: config
          secret: { secretName: clear-auth, defaultMode: 0440 }
        - name: tls
          secret: { secretName: clear-auth-tls, defaultMode: 0440 }
---
apiVersion: v1
kind: Service
metadata:
  name: clear-auth
spec:
  selector: { app.kubernetes.io/name: clear-auth }
  ports:
    - { name: https, port: 443, targetPort: https }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: clear-auth
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: clear-auth }
---
# The monitoring port asks for no key, so only Prometheus's namespace may reach it. The kubelet's probes
# always pass. This takes effect only if the cluster's network plugin enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: clear-auth
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: clear-auth }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 8288 }]
    - ports: [{ port: 8289 }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
