# From the project's root: docker build -f docker/Dockerfile -t turnstile .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /build
COPY . .
RUN cargo build --release --locked --bin turnstile && strip target/release/turnstile

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /build/target/release/turnstile /usr/local/bin/
USER 65532:65532
# serve will not start on this address without a certificate or --allow-plaintext.
ENV TURNSTILE_LISTEN=0.0.0.0:6432 TURNSTILE_HTTP=0.0.0.0:8432
EXPOSE 6432 8432
ENTRYPOINT ["turnstile"]
CMD ["serve"]
