import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.File;
import java.time.Duration;
import java.time.Instant;
import java.util.*;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.*;

/**
 * BROKER PREFIX BED FILE UNTIL_S: feeds the bed from a JSON file of channels at 100 Hz, knowing only the contract, and
 * prints each interval's time_s and ibi_ms up to UNTIL_S.
 */
public class FeedBed {
  public static void main(String[] arguments) throws Exception {
    String prefix = arguments[1], bed = arguments[2];
    Map<String, Object> connection = Map.of("bootstrap.servers", arguments[0]);
    var json = new ObjectMapper();
    double[][] channels = json.readValue(new File(arguments[3]), double[][].class);
    Instant start = Instant.now();
    try (var producer = new KafkaProducer<>(connection, new StringSerializer(), new StringSerializer())) {
      for (int index = 0; index < channels[0].length; index += 100) {
        var samples = new ArrayList<double[]>();
        for (double[] channel : channels) samples.add(Arrays.copyOfRange(channel, index, index + 100));
        var chunk =
            Map.of(
                "bed", bed,
                "stream", "java",
                "index", index,
                "rate_hz", 100,
                "time", start.plusMillis(10L * index).toString(),
                "samples", samples,
                "end", index + 100 == channels[0].length);
        producer.send(new ProducerRecord<>(prefix + "bcg.raw", bed, json.writeValueAsString(chunk))).get();
      }
    }
    try (var consumer = new KafkaConsumer<>(connection, new StringDeserializer(), new StringDeserializer())) {
      String topic = prefix + "ibi.validated";
      consumer.assign(consumer.partitionsFor(topic).stream().map(p -> new TopicPartition(topic, p.partition())).toList());
      consumer.seekToBeginning(consumer.assignment());
      var seen = new HashSet<String>();
      while (Instant.now().isBefore(start.plusSeconds(240))) {
        for (var record : consumer.poll(Duration.ofMillis(200))) {
          JsonNode interval = json.readTree(record.value());
          if (!bed.equals(record.key()) || !seen.add(interval.get("id").asText())) continue;
          if (interval.get("time_s").asDouble() > Double.parseDouble(arguments[4])) return;
          System.out.println(interval.get("time_s") + " " + interval.get("ibi_ms"));
        }
      }
      throw new IllegalStateException("the intervals did not reach " + arguments[4] + " s");
    }
  }
}
