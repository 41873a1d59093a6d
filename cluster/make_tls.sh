#!/usr/bin/env bash
# Makes the keys for a hand-started cluster, and FOLDER/env.sh, which makes Dask require them:
#   cluster/make_tls.sh FOLDER
# docs/clusters.md has the recipe. Whoever can read FOLDER can run code on the cluster.
set -euo pipefail
umask 077
mkdir "$1"
cd "$1"
openssl req -x509 -newkey rsa:3072 -nodes -days 90 -subj /CN=mfhsim -keyout key.pem -out cert.pem 2>/dev/null
cat > env.sh <<'END'
keys=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$keys/cert.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$keys/cert.pem" "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$keys/key.pem"
done
END
