# shellcheck shell=bash
# Sourced by the scripts here that run on the host.

# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../scripts/common.sh"

STATE=$(realpath -m "${VAGRANT_DOTFILE_PATH:-.vagrant}/rdfs")
export STATE
