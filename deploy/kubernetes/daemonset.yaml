# A cache on every node. Pods reach their own node's at http://rangecache-local:7878.
# Needs the Secret that docs/deploy.md makes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rangecache-local
data:
  rangecache.yaml: |
    # Or http://rangecache:7878, for a tier in front of statefulset.yaml.
    origin: https://example.com/files
    max_size: 20GiB
    # Above the 15% at which the kubelet starts to evict pods.
    min_free: 20%
    drain_timeout: 20s
    log_format: json
---
apiVersion: v1
kind: Service
metadata:
  name: rangecache-local
spec:
  selector: {app.kubernetes.io/name: rangecache-local}
  internalTrafficPolicy: Local
  ports:
    - {name: data, port: 7878, targetPort: data}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: rangecache-local
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: rangecache-local}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rangecache-local}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7879"}
    spec:
      automountServiceAccountToken: false
      # Or each Service would add variables with the same prefix as the settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: rangecache
          image: rangecache:local # Build it, push it to your registry, and name it here.
          env:
            - {name: RANGECACHE_CONFIG, value: /etc/rangecache/rangecache.yaml}
            - {name: RANGECACHE_CACHE_DIR, value: /var/cache/rangecache/cache}
            - {name: RANGECACHE_KEY_FILE, value: /run/secrets/rangecache/key}
            - {name: RANGECACHE_ADMIN_TOKEN_FILE, value: /run/secrets/rangecache/admin-token}
          ports:
            - {name: data, containerPort: 7878}
            - {name: admin, containerPort: 7879}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # Keeps accepting until the pod has left its Service.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/rangecache}
            - {name: settings, mountPath: /etc/rangecache, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/rangecache, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: rangecache-local}
        - name: secrets
          secret: {secretName: rangecache, defaultMode: 0440}
        - name: cache
          hostPath: {path: /var/cache/rangecache-local, type: DirectoryOrCreate}
      initContainers:
        # The kubelet makes a hostPath for root, and fsGroup does not apply to one.
        - name: own-the-directory
          image: rangecache:local
          command: [chown, "10001:10001", /var/cache/rangecache]
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/rangecache}
