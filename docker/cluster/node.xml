<!-- The ClickHouse settings that Treefall needs. Every node uses this same file. -->
<clickhouse>
  <remote_servers>
    <main>
      <!-- Nodes authenticate each other with this secret, and forward queries as the same user. -->
      <secret from_env="CLICKHOUSE_PASSWORD"/>
      <shard>
        <internal_replication>true</internal_replication>
        <replica><host>ch-1a</host><port>9000</port></replica>
        <replica><host>ch-1b</host><port>9000</port></replica>
      </shard>
      <shard>
        <internal_replication>true</internal_replication>
        <replica><host>ch-2a</host><port>9000</port></replica>
        <replica><host>ch-2b</host><port>9000</port></replica>
      </shard>
    </main>
  </remote_servers>

  <zookeeper>
    <node><host>keeper</host><port>9181</port></node>
  </zookeeper>

  <!-- Without these settings, a power failure can lose reports that were acknowledged. -->
  <merge_tree>
    <fsync_after_insert>1</fsync_after_insert>
    <fsync_part_directory>1</fsync_part_directory>
    <min_rows_to_fsync_after_merge>1</min_rows_to_fsync_after_merge>
    <min_compressed_bytes_to_fsync_after_fetch>1</min_compressed_bytes_to_fsync_after_fetch>
  </merge_tree>
</clickhouse>
