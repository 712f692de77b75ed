#!/bin/bash
# A real one-node SLURM on loopback, for the tests. Needs root, and Debian's slurm-wlm and munge.
#   eval "$(local_slurm.sh start)"; pytest -m slurm; local_slurm.sh stop
set -euo pipefail
home=${POLKAPIX_SLURM_DIR:-${TMPDIR:-/tmp}/polkapix-slurm}
export SLURM_CONF=$home/slurm.conf

# Prints a daemon's process id, provided that it is still that daemon of ours.
running() {
    local id
    id=$(cat "$home/run/$1.pid" 2>/dev/null) && grep -qa "$home" "/proc/$id/cmdline" 2>/dev/null && echo "$id"
}

configure() {
    rm -rf "$home"/{state,spool,run}
    install -d -m 755 "$home" "$home"/{state,spool,run,log,bin}
    [ -f "$home/munge.key" ] || mungekey --create --keyfile "$home/munge.key"
    # Snakemake's jobstep plugin unsets SLURM_CONF, and srun would then ask DNS for a controller.
    printf '#!/bin/sh\nSLURM_CONF=%q exec /usr/bin/srun "$@"\n' "$SLURM_CONF" >"$home/bin/srun"
    chmod 755 "$home/bin/srun"
    cat >"$SLURM_CONF" <<EOF
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$home/run/munge.sock
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/run/slurmctld.pid
SlurmdPidFile=$home/run/slurmd.pid
SlurmctldLogFile=$home/log/slurmctld.log
SlurmdLogFile=$home/log/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
AccountingStorageType=accounting_storage/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MinJobAge=1800
NodeName=localhost NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=8000
PartitionName=first Nodes=localhost Default=YES MaxTime=INFINITE State=UP
PartitionName=second Nodes=localhost MaxTime=INFINITE State=UP
EOF
}

start() {
    # The daemons listen on the address that the host's name resolves to.
    [[ $(getent ahostsv4 "$(hostname)" | head -n1) == 127.* ]] || {
        echo "this host's name does not resolve to loopback, so SLURM is not started" >&2
        exit 1
    }
    configure
    munged --socket="$home/run/munge.sock" --key-file="$home/munge.key" --origin=127.0.0.1 \
        --pid-file="$home/run/munged.pid" --log-file="$home/log/munged.log" --seed-file="$home/munge.seed"
    slurmctld -c -f "$SLURM_CONF"
    slurmd -N localhost -f "$SLURM_CONF"
    for _ in $(seq 60); do
        [ "$(sinfo -h -p first -o %T 2>/dev/null)" = idle ] && return
        sleep 0.5
    done
    tail -n 20 "$home"/log/*.log >&2
    exit 1
}

stop() {
    if running slurmctld >/dev/null; then
        scancel --user=root || true
        for _ in $(seq 40); do [ -z "$(squeue -h 2>/dev/null)" ] && break || sleep 0.5; done
    fi
    for daemon in slurmd slurmctld munged; do
        kill "$(running $daemon)" 2>/dev/null || continue
        for _ in $(seq 100); do running $daemon >/dev/null && sleep 0.1 || break; done
    done
}

case ${1:-} in
start)
    running slurmctld >/dev/null || start >&2
    printf 'export POLKAPIX_TEST_SLURM=1 SLURM_CONF=%q PATH=%q:"$PATH"\n' "$SLURM_CONF" "$home/bin"
    ;;
stop) stop ;;
*)
    echo "usage: $0 start|stop" >&2
    exit 2
    ;;
esac
