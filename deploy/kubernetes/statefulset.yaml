# Three shards whose capacity adds up, behind HAProxy at http://rangecache:7878.
# Needs the Secret that docs/deploy.md makes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rangecache-shard
data:
  rangecache.yaml: |
    origin: https://example.com/files
    max_size: auto
    drain_timeout: 20s
    log_format: json
---
apiVersion: v1
kind: Service
metadata:
  name: rangecache-shard
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: rangecache-shard}
  ports:
    - {name: data, port: 7878, targetPort: data}
    - {name: admin, port: 7879, targetPort: admin}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rangecache-shard
spec:
  serviceName: rangecache-shard
  replicas: 3 # Each needs a server line in haproxy.cfg below.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: rangecache-shard}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rangecache-shard}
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
          configMap: {name: rangecache-shard}
        - name: secrets
          secret: {secretName: rangecache, defaultMode: 0440}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: rangecache-shard}
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: rangecache-router
data:
  # deploy/haproxy/haproxy.cfg gives the reasons for these values.
  haproxy.cfg: |
    global
        maxconn 10000
        tune.bufsize 65536

    resolvers cluster
        parse-resolv-conf

    defaults
        mode http
        timeout connect 2s
        timeout http-request 30s
        timeout client 1h
        timeout server 1h
        timeout check 5s
        option redispatch 1

    listen shards
        bind :7878
        balance uri path-only
        hash-type consistent
        hash-balance-factor 200
        retry-on conn-failure empty-response
        http-request disable-l7-retry unless METH_GET
        option httpchk GET /healthz
        default-server weight 100 check port 7879 on-marked-down shutdown-sessions
        default-server resolvers cluster init-addr none
        # The id places a shard on the ring, so every router agrees, whatever a pod's address.
        server shard-0 "rangecache-shard-0.${SHARDS}:7878" id 1
        server shard-1 "rangecache-shard-1.${SHARDS}:7878" id 2
        server shard-2 "rangecache-shard-2.${SHARDS}:7878" id 3
---
apiVersion: v1
kind: Service
metadata:
  name: rangecache
spec:
  selector: {app.kubernetes.io/name: rangecache-router}
  ports:
    - {name: data, port: 7878, targetPort: data}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rangecache-router
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: rangecache-router}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rangecache-router}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 99
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: haproxy
          image: haproxy:3.0
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: SHARDS
              value: rangecache-shard.$(NAMESPACE).svc.cluster.local
          ports:
            - {name: data, containerPort: 7878}
          readinessProbe:
            tcpSocket: {port: data}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /usr/local/etc/haproxy, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: rangecache-router}
