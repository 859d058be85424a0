apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: holdfast
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: holdfast }
  # The new pod starts beside the old one, and takes over its sockets and its cache.
  updateStrategy:
    rollingUpdate: { maxSurge: 10%, maxUnavailable: 0 }
  # Until the take-over the old process answers the new pod's probes, so readiness alone is too early.
  minReadySeconds: 15
  template:
    metadata:
      labels: { app.kubernetes.io/name: holdfast }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9253"
    spec:
      # No container lists its ports. They would become host ports, and the new pod of an update
      # could then not be scheduled beside the old one.
      hostNetwork: true
      # The node's resolv.conf: the cluster's would name this pod.
      dnsPolicy: Default
      priorityClassName: system-node-critical
      serviceAccountName: holdfast
      nodeSelector: { kubernetes.io/os: linux }
      tolerations:
        - operator: Exists
      securityContext:
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        - name: prepare-node
          image: holdfast:0.2.0
          command:
            - sh
            - -ec
            - |
              chown 10053:10053 /run/holdfast /var/lib/holdfast
              sh /etc/holdfast/prepare-node.sh once
          securityContext:
            runAsUser: 0
            capabilities: { drop: [ALL], add: [CHOWN, NET_ADMIN, NET_RAW] }
          volumeMounts:
            - { name: config, mountPath: /etc/holdfast, readOnly: true }
            - { name: run, mountPath: /run/holdfast }
            - { name: state, mountPath: /var/lib/holdfast }
            - { name: xtables-lock, mountPath: /run/xtables.lock }
      containers:
        - name: holdfast
          image: holdfast:0.2.0
          args: [--take-over]
          livenessProbe:
            httpGet: { path: /healthz, port: 9253 }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: 9253 }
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
        # A container of its own, so that the resolver needs no power over the node's network.
        - name: keep-node-prepared
          image: holdfast:0.2.0
          command: [sh, /etc/holdfast/prepare-node.sh, keep]
          resources:
            requests: { cpu: 5m, memory: 8Mi }
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_ADMIN, NET_RAW] }
          volumeMounts:
            - { name: config, mountPath: /etc/holdfast, readOnly: true }
            - { name: xtables-lock, mountPath: /run/xtables.lock }
      volumes:
        - name: config
          configMap: { name: holdfast }
        # On the node, so that a new pod finds the old one's control socket. It is not the node's own
        # /run/holdfast, where the pod would take over from a holdfast that systemd runs.
        - name: run
          hostPath: { path: /run/holdfast-daemonset, type: DirectoryOrCreate }
        # On the node, so that the cache outlives the pod.
        - name: state
          hostPath: { path: /var/lib/holdfast, type: DirectoryOrCreate }
        - name: xtables-lock
          hostPath: { path: /run/xtables.lock, type: FileOrCreate }
