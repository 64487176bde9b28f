#!/usr/bin/env bash
# usage: packaging/deb.sh [BINARY [FOLDER]]
# Builds a Debian package in FOLDER (target/debian), and prints its path. With no BINARY, it compiles one first.
# DEB_REVISION (1) ends its version, and DEBFULLNAME and DEBEMAIL name its maintainer. Needs dpkg-dev and help2man.
set -euo pipefail
umask 022
project=$(realpath "$(dirname "$0")/..")
target=${CARGO_TARGET_DIR:-$project/target}
binary=${1:-$target/dist/tenure} folder=${2:-$target/debian}

fail() { echo "deb.sh: $*" >&2 && exit 1; }
command -v dpkg-shlibdeps >/dev/null || fail "install dpkg-dev first"
command -v help2man >/dev/null || fail "install help2man first"
if (($# == 0)); then
  cargo build --manifest-path "$project/Cargo.toml" --target-dir "$target" --locked --profile dist --bin tenure
fi
[[ -f $binary && -x $binary ]] || fail "$binary is not a program"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/tenure
tenure=$root/usr/bin/tenure
put() { install -D -m 644 /dev/stdin "$root/$1"; }

install -D --strip "$binary" "$tenure"
put etc/tenure/tenure.toml <"$project/packaging/tenure.toml"
put usr/lib/sysusers.d/tenure.conf <"$project/packaging/tenure.sysusers"
sed s,/usr/local/bin/,/usr/bin/, "$project/packaging/tenure.service" | put lib/systemd/system/tenure.service
put lib/systemd/system/tenure.socket <"$project/packaging/tenure.socket"
"$tenure" completions bash | put usr/share/bash-completion/completions/tenure
"$tenure" completions zsh | put usr/share/zsh/vendor-completions/_tenure
"$tenure" completions fish | put usr/share/fish/vendor_completions.d/tenure.fish
"$project/packaging/man.sh" "$tenure" "$root/usr/share/man/man1"
gzip -9n "$root"/usr/share/man/man1/*
mkdir -p "$root/usr/share/doc/tenure"
cp -r --no-preserve=mode "$project"/{README.md,docs,config} "$root/usr/share/doc/tenure/"

# Debian sorts a pre-release first only if it is marked with a tilde.
version=$("$tenure" --version | sed 's/.* //; s/-/~/')-${DEB_REVISION:-1}
architecture=$(dpkg --print-architecture)
touch "$work/debian/control"
mkdir "$root/DEBIAN"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$tenure")
put DEBIAN/control <<END
Package: tenure
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-Local build} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, ca-certificates, systemd | systemd-sysusers
Section: web
Priority: optional
Description: HTTP caching proxy that keeps what is expensive to fetch again
 Tenure is a forward and reverse proxy with a cache in memory and on disk. It
 times every fetch, and evicts what would be cheapest to fetch again.
END
put DEBIAN/conffiles <<</etc/tenure/tenure.toml
(cd "$root" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum) | put DEBIAN/md5sums
install "$project"/packaging/deb/* "$root/DEBIAN/"

mkdir -p "$folder"
package=$folder/tenure_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
echo "$package"
