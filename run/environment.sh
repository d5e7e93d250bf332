# Sourced by the launchers: sets up if needed, with the extras in $1, and activates the environment.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/run/setup" ${1:+--with "$1"}
source "${SLEPC_MBL_VENV:-$root/.venv}/bin/activate"
