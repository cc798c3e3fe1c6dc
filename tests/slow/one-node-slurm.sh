#!/usr/bin/env bash
# Run a command on a throw-away SLURM cluster of one node: one-node-slurm.sh STATE_DIR COMMAND...
#
# Call it as root under `unshare --net --mount --pid --fork --mount-proc --kill-child`. The cluster then has loopback
# alone, sees its own /etc/slurm, and ends with the command.
set -euo pipefail
state=$1
shift
export PATH=$PATH:/usr/sbin:/sbin
node=$(uname -n | cut -d. -f1)

ip link set lo up
ip address add 127.0.0.2/8 dev lo  # SLURM's look-ups fail on a host whose only address is 127.0.0.1.
mount -t tmpfs tmpfs /etc/slurm    # Snakemake's job steps ignore SLURM_CONF.
mount -t tmpfs -o mode=755 tmpfs /run  # munge wants a folder that everyone can reach.
mkdir -p "$state"/{controller,node}

printf '%s\n' > /etc/slurm/slurm.conf \
    ClusterName=test "SlurmctldHost=$node(127.0.0.1)" SlurmUser=root AuthInfo=socket=/run/munge.socket \
    "StateSaveLocation=$state/controller" "SlurmdSpoolDir=$state/node" \
    "SlurmctldLogFile=$state/controller.log" "SlurmdLogFile=$state/node.log" \
    ProctrackType=proctrack/linuxproc TaskPlugin=task/none MailProg=/bin/true KillWait=2 \
    SelectType=select/cons_tres SelectTypeParameters=CR_CPU_Memory \
    SchedulerParameters=batch_sched_delay=0 SlurmdParameters=config_overrides \
    "NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000" "PartitionName=all Nodes=ALL Default=YES State=UP"

install -m 600 <(head -c 64 /dev/urandom) /run/munge.key
munged --key-file /run/munge.key --socket /run/munge.socket --pid-file /run/munge.pid \
    --log-file /run/munge.log --seed-file /run/munge.seed --origin 127.0.0.1
slurmctld
slurmd
for _ in $(seq 100); do
    [ "$(sinfo --noheader --format %T 2>/dev/null)" = idle ] && break
    sleep 0.2
done
"$@"
