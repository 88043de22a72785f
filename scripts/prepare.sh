#!/bin/sh
# Builds whenever npm installs or packs a checkout.
set -e

# For `npm install --global GIT_URL`, npm runs `npm install` in a temporary clone with --global still on. That brings
# no build tools, and by default leaves a link to the clone, which is then deleted, in place of the package.
if [ "$npm_config_global" = true ]; then
  if [ -n "$_PACOTE_NO_PREPARE_" ] && [ "$npm_config_install_links" != true ]; then
    echo "For a global install from git, npm needs one more flag: npm install --global --install-links URL" >&2
    exit 1
  fi
  [ -d node_modules/tsx ] || npm ci --global=false --prefix=. --include=dev --ignore-scripts
fi

npm run --silent build
exec npm run --silent build:types
