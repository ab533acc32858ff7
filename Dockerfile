# docker build -t nearhit .
# docker run -p 8080:8080 -v nearhit:/data nearhit serve --origin https://origin.example
# For the dashboard add: -p 127.0.0.1:9090:9090 -e NEARHIT_ADMIN=:9090 -e NEARHIT_ADMIN_TOKEN=SECRET
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /out/ ./cmd/... && mkdir /data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /out/ /usr/local/bin/
COPY --from=build --chown=nonroot:nonroot /data /data
ENV NEARHIT_DATA=/data
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["nearhit"]
CMD ["--help"]
