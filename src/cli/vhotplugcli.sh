# The start of vhotplugcli's file, which a shell runs and Node reads as a comment.
node=node

# A systemd service may forbid executable memory (MemoryDenyWriteExecute=), and Node then dies before it runs any code.
# A process cannot see that setting from a shell, so in every service Node runs without its compilers, a little slower.
while read -r line; do cgroup=$line; done 2>/dev/null </proc/self/cgroup
if [ -z "$INVOCATION_ID" ] && [ "${cgroup##*.}" != service ]; then exec "$node" "$0" "$@"; fi

# Node 20 and 22 print a warning without this flag, and Node 24 refuses it.
if "$node" --no-expose-wasm --version >/dev/null 2>&1; then exec "$node" --jitless --no-expose-wasm "$0" "$@"; fi
exec "$node" --jitless "$0" "$@"
