# `make dist` reads this.
name: nearhit
version: ${VERSION}
arch: ${ARCH}
description: A caching edge server for DASH and HLS video behind a thin or costly link
maintainer: The nearhit project
section: net
license: MIT
overrides:
  deb: {depends: [passwd, ca-certificates]}
  rpm: {depends: [shadow-utils, ca-certificates]}
suggests: [ffmpeg]
contents:
  - {src: "${BUILT}/nearhit*", dst: /usr/bin/, expand: true}
  - {src: deploy/nearhit.toml, dst: /etc/nearhit.toml, type: config|noreplace}
  - {src: deploy/nearhit.service, dst: /usr/lib/systemd/system/nearhit.service}
  - {src: deploy/nearhit-learn.service, dst: /usr/lib/systemd/system/nearhit-learn.service}
  - {src: deploy/nearhit-learn.timer, dst: /usr/lib/systemd/system/nearhit-learn.timer}
  - {src: deploy/package/completion.bash, dst: /usr/share/bash-completion/completions/nearhit}
  - {src: deploy/package/completion.fish, dst: /usr/share/fish/vendor_completions.d/nearhit.fish}
  - {src: docs, dst: /usr/share/doc/nearhit/docs, type: tree}
  - {src: LICENSE, dst: /usr/share/doc/nearhit/copyright}
scripts:
  postinstall: deploy/package/installed.sh
  preremove: deploy/package/removing.sh
