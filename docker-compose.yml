# docker compose up                           the two servers
# docker compose run --rm client              the shell
# docker compose run --rm -T client < script
#
# PLATTERFS_GEOMETRY (as 4096x1024) applies when the image is first made, PLATTERFS_DELAY (as 20us)
# at every start. PLATTERFS_SNAPSHOT_EVERY (as 1h) takes snapshots, and the newest
# PLATTERFS_SNAPSHOT_KEEP (as 24) of them stay.

x-platterfs: &platterfs
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  disk:
    <<: *platterfs
    command: platterfs-disk /data/disk.img --host 0.0.0.0 --secret-file /secret/disk.secret
    environment:
      PLATTERFS_GEOMETRY: ${PLATTERFS_GEOMETRY:-}
      PLATTERFS_DELAY: ${PLATTERFS_DELAY:-}
    volumes:
      - image:/data
      - secret:/secret
    networks: [cable]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 10356))"]
      interval: 2s
      timeout: 5s
      retries: 15
    stop_grace_period: 1m

  fs:
    <<: *platterfs
    command: platterfs-server --disk disk:10356 --secret-file /secret/disk.secret
    environment:
      PLATTERFS_SOCKET: /socket/fs.sock
      PLATTERFS_SNAPSHOT_EVERY: ${PLATTERFS_SNAPSHOT_EVERY:-}
      PLATTERFS_SNAPSHOT_KEEP: ${PLATTERFS_SNAPSHOT_KEEP:-}
    volumes:
      - secret:/secret:ro
      - socket:/socket
    networks: [cable]
    depends_on:
      disk: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.socket(socket.AF_UNIX).connect('/socket/fs.sock')"]
      interval: 2s
      timeout: 5s
      retries: 60
    stop_grace_period: 1m

  client:
    <<: *platterfs
    profiles: [client]
    entrypoint: [platterfs]
    environment:
      PLATTERFS_SOCKET: /socket/fs.sock
    volumes:
      - socket:/socket
    network_mode: none
    depends_on:
      fs: {condition: service_healthy}

networks:
  cable:
    internal: true

volumes:
  image:
  secret:
  socket:
