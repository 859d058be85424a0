# holdfast as a node-local cache. Its configuration is kubernetes.toml, beside this file:
#
#   kubectl -n kube-system create configmap holdfast --from-file=holdfast.toml=conf/kubernetes.toml
#   kubectl apply -f conf/daemonset.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: holdfast
  namespace: kube-system
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: holdfast }
  template:
    metadata:
      labels: { app.kubernetes.io/name: holdfast }
    spec:
      hostNetwork: true
      # The node's resolv.conf: the cluster's would name this pod.
      dnsPolicy: Default
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      nodeSelector: { kubernetes.io/os: linux }
      tolerations:
        - operator: Exists
      securityContext:
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        - name: prepare-node
          image: &image holdfast:0.1.0 # Build it from the Dockerfile, and name your copy here.
          command:
            - sh
            - -ec
            - |
              ip address replace 169.254.20.10/32 dev lo scope host
              chown 10053:10053 /var/lib/holdfast
          securityContext:
            runAsUser: 0
            capabilities: { drop: [ALL], add: [CHOWN, NET_ADMIN] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/holdfast }
      containers:
        - name: holdfast
          image: *image
          ports:
            - { name: metrics, containerPort: 9253 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 50m, memory: 96Mi }
            limits: { memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_BIND_SERVICE] }
          volumeMounts:
            - { name: config, mountPath: /etc/holdfast, readOnly: true }
            - { name: run, mountPath: /run/holdfast }
            - { name: state, mountPath: /var/lib/holdfast }
      volumes:
        - name: config
          configMap: { name: holdfast }
        - name: run
          emptyDir: {}
        # On the node, so that the cache outlives the pod.
        - name: state
          hostPath: { path: /var/lib/holdfast, type: DirectoryOrCreate }
