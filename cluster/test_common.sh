# Shared by slurm_test.sh and tls_test.sh: a scratch folder, a study, and its undisturbed local run.
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
scratch=$(mktemp -d)
trap 'status=$?; ((status == 0)) && rm -rf "$scratch" || echo "FAILED; the logs are in $scratch"' EXIT
cd "$scratch"

cat > study.toml <<'END'
replicates = 4000
m = [15, 30]
estimators = ["reml", "adjusted_reml"]

[[scenario]]
name = "bivariate"
A = [[2.0, 1.0], [1.0, 2.0]]
sampling_variances = [2.0, 1.0, 0.5]
END

wait_for() {
    for _ in $(seq 1200); do eval "$1" >/dev/null 2>&1 && return; sleep 0.25; done
    echo "timed out waiting for: $1" >&2
    return 1
}

same_as_local() {
    cmp local/summary.csv "$1/summary.csv"
    echo "ok: $2"
}

ip link set lo up
mfhsim run study.toml --out local --no-report >local.log 2>&1
