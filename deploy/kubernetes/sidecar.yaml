# A cache beside an application, which reaches it at http://127.0.0.1:8080.
# Build deploy/Dockerfile, push it, and put its name in place of registry.example.com/backsource.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
    spec:
      terminationGracePeriodSeconds: 60
      securityContext:
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      # An init container that keeps running is up before the application, and ends after it.
      initContainers:
        - name: backsource
          image: registry.example.com/backsource:0.1.0
          restartPolicy: Always
          args: [serve, --origin, "https://models.example.com", --listen, "127.0.0.1:8080", --memory-size, 128MiB, --disk-size, 9GiB]
          ports:
            - {name: admin, containerPort: 9480}
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /data}
      containers:
        - name: app
          image: registry.example.com/app:1.0.0
          env:
            - {name: MODEL_ENDPOINT, value: "http://127.0.0.1:8080"}
      volumes:
        - name: cache
          emptyDir: {sizeLimit: 10Gi}
