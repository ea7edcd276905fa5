# One fit on a cluster that exists only for it. Set the image, and the claim that holds the data;
# the claim must be ReadWriteMany, since every pod mounts it.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: rayopt-fit
spec:
  # The job runs on the head pod. To continue a run, use: rayopt resume /data/runs/fit --cluster auto
  # It asks for a CPU for each agent, and gives the autoscaler five minutes to find them.
  entrypoint: rayopt lstsq /data/shards --target y --agents 16 --wait 300 --cluster auto --out /data/runs/fit
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      idleTimeoutSeconds: 60
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # keeps the agents off the head, whose processor the driver needs
      template:
        spec:
          containers:
            - name: head
              image: REGISTRY/rayopt:0.3.0
              env: &environment
                - { name: RAY_USAGE_STATS_ENABLED, value: "0" }
              resources:
                requests: &head { cpu: "2", memory: 4Gi }
                limits: *head
              volumeMounts: &mounts
                - { name: data, mountPath: /data }
          volumes: &volumes
            - name: data
              persistentVolumeClaim: { claimName: rayopt-data }
    workerGroupSpecs:
      - groupName: agents
        replicas: 0
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: REGISTRY/rayopt:0.3.0
                env: *environment
                # Ray and rayopt both go by the limits. Without them, a pod sizes its threads and
                # its matrices for the whole host.
                resources:
                  requests: &worker { cpu: "4", memory: 8Gi }
                  limits: *worker
                volumeMounts: *mounts
            volumes: *volumes
