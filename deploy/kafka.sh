#!/usr/bin/env bash
set -euo pipefail

usage() {
  cat <<'END'
Runs Apache Kafka on 127.0.0.1, without Docker, until Ctrl-C. Needs Java 17 or later, and Maven for the first download.

Usage: kafka.sh [OPTIONS]          run it
       kafka.sh fetch              only download it
       kafka.sh tool CLASS [ARGS]  run one of its tools, such as TopicCommand, AclCommand or kafka.admin.ConfigCommand

  --port PORT       The first broker's port [9092]. N brokers and their controllers take 2N ports from it on.
  --data DIR        Keep the data here, and carry on with what is there. Without it, all is gone at the end.
  --brokers N       The size of the cluster [1]. From 3 on, it survives the loss of one.
  --only K          Run just broker K of them, counted from 1.
  --set NAME=VALUE  Any broker property. May be repeated.

KAFKA_HEAP [512m] is each broker's memory, and KAFKA_CACHE [~/.cache/wardbeat] holds the download.
END
}

version=4.1.1
jars="${KAFKA_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/wardbeat}/kafka-$version"
java=(java "-Xmx${KAFKA_HEAP:-512m}" -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -cp "$jars/*"
  -Dorg.slf4j.simpleLogger.defaultLogLevel=warn)

fail() {
  echo "kafka.sh: $*" >&2
  exit 1
}

fetch() {
  command -v java >/dev/null || fail "Java is not installed; on Debian: apt-get install default-jre-headless"
  [[ -d $jars ]] && return
  command -v mvn >/dev/null || fail "Maven is not installed; on Debian: apt-get install maven"
  echo "Downloading Apache Kafka $version to $jars" >&2
  mkdir -p "$(dirname "$jars")"
  local draft # so that a download that broke off is never taken for whole
  draft=$(mktemp -d "$jars.XXXXXX")
  cat >"$draft/pom.xml" <<END
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>wardbeat</groupId><artifactId>kafka</artifactId><version>1</version>
  <dependencies>
    <dependency><groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>$version</version></dependency>
    <dependency><groupId>org.apache.kafka</groupId><artifactId>kafka-tools</artifactId><version>$version</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version></dependency>
  </dependencies>
</project>
END
  if ! mvn -B -q -f "$draft/pom.xml" org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies \
    -DoutputDirectory="$(basename "$jars")" >&2; then
    rm -rf "$draft"
    fail "Maven could not download Kafka; its reason is above"
  fi
  mv "$draft/$(basename "$jars")" "$(dirname "$jars")" 2>/dev/null || [[ -d $jars ]] # another run was faster
  rm -rf "$draft"
}

listens() { (: <"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

run_broker() {
  local id=$1 folder="$data/broker-$1" voters="" other copies=$((brokers < 3 ? brokers : 3))
  for ((other = 1; other <= brokers; other++)); do
    voters+="${voters:+,}$other@127.0.0.1:$((port + brokers + other - 1))"
  done
  mkdir -p "$folder"
  (
    umask 077 # --set may carry the password of a key
    printf '%s\n' >"$folder/server.properties" \
      process.roles=broker,controller \
      "node.id=$id" \
      "controller.quorum.voters=$voters" \
      controller.listener.names=CONTROLLER \
      "listeners=PLAINTEXT://127.0.0.1:$((port + id - 1)),CONTROLLER://127.0.0.1:$((port + brokers + id - 1))" \
      "log.dirs=$folder/log" \
      num.partitions=6 \
      "default.replication.factor=$copies" \
      "min.insync.replicas=$((copies < 3 ? 1 : 2))" \
      "offsets.topic.replication.factor=$copies" \
      offsets.topic.num.partitions=3 \
      "transaction.state.log.replication.factor=$copies" \
      transaction.state.log.min.isr=1 \
      transaction.state.log.num.partitions=3 \
      group.initial.rebalance.delay.ms=0 \
      log.cleaner.dedupe.buffer.size=16000000 \
      ${properties[@]+"${properties[@]}"}
  )
  [[ -f $folder/log/meta.properties ]] ||
    "${java[@]}" kafka.tools.StorageTool format -t d2FyZGJlYXQta2Fma2EtMQ -c "$folder/server.properties" >&2
  exec "${java[@]}" kafka.Kafka "$folder/server.properties"
}

case ${1:-} in
fetch)
  fetch
  exit
  ;;
tool)
  class=${2:?name a tool, such as TopicCommand}
  [[ $class == *.* ]] || class=org.apache.kafka.tools.$class
  fetch
  exec "${java[@]}" "$class" "${@:3}"
  ;;
esac

port=9092 data="" brokers=1 only="" properties=()
while (($#)); do
  case $1 in
  -h | --help) usage && exit ;;
  --port | --brokers | --only)
    [[ ${2:-} =~ ^[1-9][0-9]{0,4}$ ]] || fail "$1 takes a number"
    declare "${1#--}=$2"
    ;;
  --data) data=${2:?--data takes a folder} ;;
  --set) [[ ${2:-} == *=* ]] && properties+=("$2") || fail "--set takes NAME=VALUE" ;;
  *) fail "there is no option $1; see --help" ;;
  esac
  shift 2
done
((port + 2 * brokers <= 65536)) || fail "--port is too high"
((${only:-1} <= brokers)) || fail "--only $only needs --brokers $only or more"
ids=${only:-$(seq "$brokers")}
for id in $ids; do
  for taken in $((port + id - 1)) $((port + brokers + id - 1)); do
    ! listens "$taken" || fail "port $taken is in use; choose another --port"
  done
done
fetch

# One broker with lasting data takes this process's place, so that a signal to the script reaches Kafka itself.
[[ $only && $data ]] && run_broker "$only"

scratch="" pids=()
[[ $data ]] || { scratch=$(mktemp -d) && data=$scratch; }
finish() {
  kill "${pids[@]}" 2>/dev/null || true
  # The last brokers of a cluster wait for minutes for a controller that has already gone.
  for _ in {1..100}; do [[ $(jobs -pr) ]] && sleep 0.1; done
  kill -9 $(jobs -pr) 2>/dev/null || true
  wait
  [[ -z $scratch ]] || rm -rf "$scratch"
}
trap finish EXIT
trap 'exit 0' INT TERM
for id in $ids; do
  run_broker "$id" &
  pids+=($!)
done
all_run() { (($(jobs -pr | wc -l) == ${#pids[@]})); }
for id in $ids; do
  until listens $((port + id - 1)); do
    all_run || fail "Kafka did not start; its reason is above"
    sleep 0.2
  done
done
echo "Kafka is ready at 127.0.0.1:$((port + ${only:-1} - 1))"
while [[ $(jobs -pr) ]]; do sleep 0.5; done
fail "Kafka has stopped"
