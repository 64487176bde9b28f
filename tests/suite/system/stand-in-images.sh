#!/usr/bin/env bash
# Makes local stand-ins for the public base images, so that the Docker tests need no registry:
#   tenure-stand-in/runtime   a minimal Debian
#   tenure-stand-in/build     that, with a C compiler, this machine's Rust and the project's crates
#   tenure-stand-in/app       that, as a web server on port 80 whose page is its host name
#   tenure-stand-in/nats      that, with this machine's nats-server
# Needs root, debootstrap, nats-server and Docker. Images that are up to date are kept.
set -euo pipefail
cd "$(dirname "$0")/../../.."

have() { docker image inspect "tenure-stand-in/$1" >/dev/null 2>&1; }
import() { tar -C "$work/root" -c . | docker import "${@:2}" - "tenure-stand-in/$1" >/dev/null; }

# A download may fail once.
bootstrap() {
  for _ in 1 2 3; do
    rm -rf --one-file-system "$work/root"
    if debootstrap --variant=minbase --include="$1" --cache-dir="$work" bookworm "$work/root" >/dev/null; then
      rm -f "$work"/root/var/cache/apt/archives/*.deb
      return
    fi
  done
  return 1
}

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
toolchain=toolchain-$(rustc --version | cut -d' ' -f2)

if ! have runtime || ! have app || ! have "$toolchain"; then
  bootstrap busybox
  import runtime
  serve='hostname >/srv/index.html && touch -d 2020-01-01 /srv/index.html && exec busybox httpd -f -h /srv'
  import app --change "CMD $serve"

  bootstrap gcc,libc6-dev,ca-certificates
  cp -a "$(rustc --print sysroot)"/{bin,lib} "$work/root/usr/local/"
  import "$toolchain" --change 'ENV PATH=/usr/local/bin:/usr/bin:/bin'
fi

mkdir "$work/nats" "$work/context"
cp "$(command -v nats-server)" "$work/nats/"
printf 'FROM tenure-stand-in/runtime\nCOPY nats-server /\nENTRYPOINT ["/nats-server"]\n' >"$work/nats/Dockerfile"
docker build --quiet --tag tenure-stand-in/nats "$work/nats" >/dev/null

cargo vendor --locked --quiet "$work/context/crates" >/dev/null
printf '[source.crates-io]\nreplace-with = "local"\n[source.local]\ndirectory = "/crates"\n' >"$work/context/config.toml"
# An unoptimised build takes a third of the time, and the image is the same in every other way.
cat >"$work/context/Dockerfile" <<END
FROM tenure-stand-in/$toolchain
ENV CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16
COPY crates /crates
COPY config.toml /.cargo/
END
docker build --quiet --tag tenure-stand-in/build "$work/context" >/dev/null
