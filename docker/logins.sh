# Gives each role a random password, once, and the broker their hashes and the ACL.
# Each folder in /logins is a volume that only its role's container mounts.
set -eu
umask 077
cd /logins
mkdir -p broker/health broker/device

: >broker/passwords.new
for folder in observer channel controller monitor broker/device broker/health; do
    file=$folder/password
    [ -s "$file" ] || od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$file"
    echo "${folder#*/}:$(cat "$file")" >>broker/passwords.new
    chown 0:10001 "$file"
    chmod 640 "$file"
done
mosquitto_passwd -U broker/passwords.new
mv broker/passwords.new broker/passwords

cp /treeloop/mosquitto.acl broker/acl
chown -R 1883:1883 broker
