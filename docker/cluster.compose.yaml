# Every part of a cluster on one machine, as a pattern for several. See docs/guides/cluster.md.
# Set the three secrets below in the shell or in .env, each to `openssl rand -hex 32`; then, in
# this folder: docker compose -f cluster.compose.yaml up
name: subspace-cusum-cluster

x-ray-environment: &ray-environment
  RAY_AUTH_MODE: token
  RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a random secret}
  RAY_USAGE_STATS_ENABLED: "0"

x-ray-node: &ray-node
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      EXTRAS: cluster,mqtt,mseed,opcua,seedlink,sparkplug
  entrypoint: [with-kernels, sh, -c]
  environment: *ray-environment
  networks: [private]
  healthcheck:
    disable: true
  # Ray's object store, through which only batches over 9 MB pass.
  shm_size: 1gb
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  # Every node exits once the head is gone, and must be started again.
  restart: unless-stopped

x-front-end: &front-end
  <<: *ray-node
  # Ray's clients must be nodes. Without CPUs, this one is given no actors.
  command:
    - >-
      ray start --address=ray-head:6379 --num-cpus=0 --object-store-memory=500000000
      && exec subspace-cusum serve
  environment:
    <<: *ray-environment
    SUBSPACE_CUSUM_RAY: ray-head:6379
    SUBSPACE_CUSUM_RAY_ACTORS: ${RAY_ACTORS:-4}
    SUBSPACE_CUSUM_DATABASE: postgresql://cusum:${POSTGRES_PASSWORD}@postgres/cusum
    SUBSPACE_CUSUM_CONFIG: /etc/subspace-cusum.toml
    SUBSPACE_CUSUM_TOKEN: ${SUBSPACE_CUSUM_TOKEN:?set it to a random secret}
    SUBSPACE_CUSUM_INGEST_TOKEN:
    SUBSPACE_CUSUM_READ_TOKEN:
    MQTT_PASSWORD:
    NOTIFY_URL:
    WEBHOOK_SECRET:
  volumes:
    - ./subspace-cusum.toml:/etc/subspace-cusum.toml:ro
  networks: [private, public]
  healthcheck:
    test: [CMD, healthcheck]
  depends_on:
    postgres: {condition: service_healthy}
    ray-head: {condition: service_healthy}
    # So that the front ends stop first, while the actors can still store their snapshots.
    ray-worker: {condition: service_started}
  stop_grace_period: 60s

services:
  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: cusum
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to a random secret}
    volumes:
      - database:/var/lib/postgresql/data
    networks: [private]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=cusum]
      interval: 2s
      retries: 30
    restart: unless-stopped

  ray-head:
    <<: *ray-node
    command:
      - >-
        exec ray start --block --head --port=6379 --node-ip-address=$$(hostname -i) --num-cpus=0
        --include-dashboard=false --object-store-memory=100000000
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('ray-head', 6379))"]
      interval: 2s
      retries: 30

  ray-worker:
    <<: *ray-node
    command:
      - exec ray start --block --address=ray-head:6379 --object-store-memory=500000000
    deploy:
      replicas: 2
    depends_on:
      postgres: {condition: service_healthy}
      ray-head: {condition: service_healthy}

  front-end-1:
    <<: *front-end
    ports: ["${LISTEN_ON:-127.0.0.1}:8000:8000"]

  front-end-2:
    <<: *front-end
    ports: ["${LISTEN_ON:-127.0.0.1}:8001:8000"]

networks:
  # No port of Ray's or PostgreSQL's is published, and this network has no way out.
  private:
    internal: true
  public:

volumes:
  database:
