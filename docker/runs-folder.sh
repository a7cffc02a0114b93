# Lets the monitor write to the runs folder, and changes no more than that takes.
# Usage, as the container's root: sh runs-folder.sh FOLDER MONITOR_UID MONITOR_GID
folder=$1 uid=$2 gid=$3
owner=$(stat -c %u "$folder")
[ "$owner" != "$uid" ] || exit 0

read -r _ root_on_host _ </proc/self/uid_map || root_on_host=0
if [ "$root_on_host" != 0 ]; then
    # Here the container's root is the user, so a folder that looks like root's is theirs.
    echo "Docker runs rootless. Set TREELOOP_UID=0 to own the saved runs yourself."
elif [ "$owner" = 0 ] && [ -z "$(ls -A "$folder")" ]; then
    chown "$uid" "$folder" # Docker has just made it
fi
# Some shared file systems have no owners. If the monitor cannot write, it says so itself.
chgrp "$gid" "$folder" && chmod g+rwx "$folder" || true
