#!/usr/bin/env bash
# Runs a study on a scheduler and two workers in separate network namespaces, over TLS. The workers cannot
# see the run folder. It all lives in namespaces of its own. Needs root, iproute2 and openssl.
set -euo pipefail
[[ ${1:-} == inside ]] || exec unshare --net --pid --fork --kill-child --mount-proc "$0" inside
source "$(dirname "$0")/test_common.sh"

mount -t tmpfs none /run
ip link add switch type bridge
ip address add 10.99.0.254/24 dev switch
ip link set switch up
for host in 1 2 3; do
    ip netns add "host$host"
    ip link add "port$host" type veth peer name eth0 netns "host$host"
    ip link set "port$host" master switch up
    ip -n "host$host" address add "10.99.0.$host/24" dev eth0
    ip -n "host$host" link set eth0 up
    ip -n "host$host" link set lo up
done

"$here/make_tls.sh" keys
mkdir private
touch private/marker
(
    source keys/env.sh
    ip netns exec host1 dask scheduler --host tls://10.99.0.1:8786 --no-dashboard --dashboard-address 127.0.0.1:0 >scheduler.log 2>&1 &
    for host in 2 3; do
        ip netns exec "host$host" unshare --mount sh -c \
            'mount -t tmpfs none private && ! test -e private/marker && exec dask worker tls://10.99.0.1:8786 --nthreads 1 --no-dashboard' \
            >"worker$host.log" 2>&1 &
    done
    wait_for 'grep -q "Registered to" worker2.log && grep -q "Registered to" worker3.log'
    mfhsim run study.toml --out private/run --scheduler tls://10.99.0.1:8786 --no-report >driver.log 2>&1
)
same_as_local private/run "a scheduler and two workers on three hosts, over TLS"

if DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=2s mfhsim run study.toml --out keyless --scheduler tls://10.99.0.1:8786 2>keyless.log; then
    exit 1
fi
grep -q 'cannot connect' keyless.log
echo "ok: a driver without the keys is refused"
