# Three nodes on one backing bucket. Put HAProxy before them with deploy/haproxy.cfg, NODE1 being
# backsource-0.backsource:8080 and so on. The secrets come first:
#   kubectl create secret generic backsource --from-literal=token=... --from-literal=id=... --from-literal=secret=...
apiVersion: v1
kind: ConfigMap
metadata:
  name: backsource
data:
  config.json: |
    {
      "memorySize": "1GiB",
      "diskSize": "90GiB",
      "admin": {"token": {"file": "secrets/token"}},
      "agencies": {"store": {
        "endpoint": "https://s3.example.com",
        "accessKeyId": {"file": "secrets/id"},
        "secretAccessKey": {"file": "secrets/secret"}
      }},
      "publicRead": true,
      "backing": {"agency": "store", "bucket": "mirror"},
      "rules": [{"id": "site", "redirect": {"publicSource": {"sourceEndpoint": {"master": ["https://www.example.com"]}}}}]
    }
---
apiVersion: v1
kind: Service
metadata:
  name: backsource
spec:
  clusterIP: None
  selector: {app: backsource}
  ports:
    - {name: http, port: 8080}
    - {name: admin, port: 9480}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: backsource
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: backsource}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: backsource
spec:
  serviceName: backsource
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: backsource}
  template:
    metadata:
      labels: {app: backsource}
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: backsource}
      containers:
        - name: backsource
          image: registry.example.com/backsource:0.1.0
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9480}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            initialDelaySeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/backsource, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          projected:
            sources:
              - configMap: {name: backsource}
              - secret:
                  name: backsource
                  items:
                    - {key: token, path: secrets/token}
                    - {key: id, path: secrets/id}
                    - {key: secret, path: secrets/secret}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
