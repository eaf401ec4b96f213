<!-- A single node of ClickHouse Keeper, which is ClickHouse's replacement for ZooKeeper. -->
<clickhouse>
  <logger><level>warning</level><console>1</console></logger>
  <listen_host>0.0.0.0</listen_host>
  <keeper_server>
    <server_id>1</server_id>
    <tcp_port>9181</tcp_port>
    <storage_path>/var/lib/clickhouse/keeper</storage_path>
    <raft_configuration>
      <server><id>1</id><hostname>keeper</hostname><port>9234</port></server>
    </raft_configuration>
  </keeper_server>
</clickhouse>
