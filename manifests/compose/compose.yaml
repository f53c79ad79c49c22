# One Pausegate in Socket Mode, and its Redis. The variables come from .env, beside this file.
name: pausegate

x-locked-down: &locked-down
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  pausegate:
    <<: *locked-down
    build: ../..
    environment:
      PAUSEGATE_SIGNING_KEY: ${PAUSEGATE_SIGNING_KEY:?add it to .env}
      REDIS_PASSWORD: ${REDIS_PASSWORD:?add it to .env}
      SLACK_BOT_TOKEN: ${SLACK_BOT_TOKEN:?add it to .env}
      SLACK_APP_TOKEN: ${SLACK_APP_TOKEN:?add it to .env}
      AGENT_TOKEN: ${AGENT_TOKEN:?add it to .env}
      OPERATOR_TOKEN: ${OPERATOR_TOKEN:?add it to .env}
    ports:
      - "127.0.0.1:8080:8080"
    volumes:
      # The folder, since a mounted file misses an editor's save.
      - ./config:/etc/pausegate/config:ro
      - archive:/var/lib/pausegate
    networks: [default, store]
    mem_limit: 512m
    depends_on:
      redis:
        condition: service_healthy

  redis:
    <<: *locked-down
    image: redis:7.2-bookworm
    user: "999:999"
    command:
      - sh
      - -ec
      - exec redis-server /etc/redis/redis.conf --requirepass "$$REDISCLI_AUTH"
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?add it to .env}
    volumes:
      - ../kubernetes/with-redis/redis.conf:/etc/redis/redis.conf:ro
      - redis:/data
    networks: [store]
    mem_limit: 2g
    healthcheck:
      test: redis-cli ping | grep -q PONG
      interval: 5s
      start_period: 60s

networks:
  # Agents that join `default` cannot reach Redis.
  store:
    internal: true

volumes:
  archive:
  redis:
