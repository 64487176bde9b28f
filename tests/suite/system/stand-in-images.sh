#!/usr/bin/env bash
# Makes local stand-ins for the public base images, so that the Docker tests need no registry:
#   tenure-stand-in/runtime   a minimal Debian
#   tenure-stand-in/build     that, with a C compiler, this machine's Rust and the project's crates
#   tenure-stand-in/app       that, as a web server on port 80 whose page is its host name
#   tenure-stand-in/nats      that, with this machine's nats-server
#   tenure-stand-in/host      a minimal Debian with systemd, to install the package on
# Needs root, debootstrap, nats-server and Docker. Images that are up to date are kept.
# With the argument `host`, it makes only that one.
set -euo pipefail
script=$(realpath "$0")
cd "$(dirname "$script")/../../.."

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

if ! have host; then
  bootstrap systemd,dbus,busybox,curl,ca-certificates
  import host
fi
[[ ${1:-} != host ]] || exit 0

if ! have runtime || ! have app; then
  bootstrap busybox
  import runtime
  serve='hostname >/srv/index.html && touch -d 2020-01-01 /srv/index.html && exec busybox httpd -f -h /srv'
  import app --change "CMD $serve"
fi

mkdir "$work/nats"
cp "$(command -v nats-server)" "$work/nats/"
printf 'FROM tenure-stand-in/runtime\nCOPY nats-server /\nENTRYPOINT ["/nats-server"]\n' >"$work/nats/Dockerfile"
docker build --quiet --tag tenure-stand-in/nats "$work/nats" >/dev/null

# It is imported as one layer, because some storage drivers take a minute over each further one.
build=build:$({ rustc --version && cat Cargo.lock "$script"; } | sha256sum | cut -c1-12)
if ! have "$build"; then
  bootstrap gcc,libc6-dev,ca-certificates
  cp -a "$(rustc --print sysroot)"/{bin,lib} "$work/root/usr/local/"
  cargo vendor --locked --quiet "$work/root/crates" >/dev/null
  mkdir "$work/root/.cargo"
  cat >"$work/root/.cargo/config.toml" <<END
source.crates-io.replace-with = "local"
source.local.directory = "/crates"
# An unoptimised build in a volume takes a fraction of the time, and the image is the same in every other way.
profile.dist.inherits = "release"
profile.dist.opt-level = 0
profile.dist.lto = "off"
profile.dist.codegen-units = 16
build.build-dir = "/build"
END
  sed -n '/^\[profile.dist.package/,/^$/p' Cargo.toml | grep -Eo '^[a-z0-9-]+' |
    xargs -I{} echo 'profile.dist.package.{} = { opt-level = 0, codegen-units = 16 }' >>"$work/root/.cargo/config.toml"
  import "$build" --change 'ENV PATH=/usr/local/bin:/usr/bin:/bin' --change 'VOLUME /build'
fi
docker tag "tenure-stand-in/$build" tenure-stand-in/build
