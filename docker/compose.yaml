# docker compose -f docker/compose.yaml up
services:
  lab:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    init: true
    shm_size: 512m # MPI ranks talk through shared memory
    ports:
      - "127.0.0.1:8888:8888"
    environment:
      PEFEM_MODE: ${PEFEM_MODE:-real}
    volumes:
      - work:/root/demos/work

volumes:
  work:
