import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Path;
import java.nio.file.Paths;
import java.util.Map;
import java.util.SplittableRandom;
import java.util.concurrent.*;
import org.apache.lucene.analysis.standard.StandardAnalyzer;
import org.apache.lucene.document.*;
import org.apache.lucene.index.*;
import org.apache.lucene.search.*;
import org.apache.lucene.store.*;

/** A search engine on stock Lucene, which knows only a directory. Document n follows from n alone. */
public class Engine {
    static final int WORDS = 50_000;

    public static void main(String[] args) throws Exception {
        Path path = Paths.get(args[1]);
        try (Directory dir = FSDirectory.open(path)) {
            switch (args[0]) {
                case "index" -> index(dir, Integer.parseInt(args[2]), Integer.parseInt(args[3]));
                case "index-beside" -> indexBeside(dir, Integer.parseInt(args[2]));
                case "follow" -> follow(dir);
                case "search" -> search(dir);
                case "check" -> check(dir);
                default -> throw new IllegalArgumentException(args[0]);
            }
        }
    }

    static String word(SplittableRandom random) {
        return "w" + (int) Math.pow(WORDS, random.nextDouble());
    }

    static Document document(int n) {
        SplittableRandom random = new SplittableRandom(n);
        StringBuilder text = new StringBuilder();
        for (int i = 0; i < 100; i++) {
            text.append(word(random)).append(' ');
        }
        Document doc = new Document();
        doc.add(new StringField("id", Integer.toString(n), Field.Store.YES));
        doc.add(new TextField("text", text.toString(), Field.Store.YES));
        return doc;
    }

    /** Adds documents up to the total. It commits after each batch, or with a batch of 0 a second after the last commit began. */
    static void index(Directory dir, int total, int batch) throws IOException {
        long began = System.nanoTime();
        try (IndexWriter writer = new IndexWriter(dir, new IndexWriterConfig(new StandardAnalyzer()))) {
            long committed = System.nanoTime();
            for (int n = writer.getDocStats().numDocs; n < total; ) {
                writer.addDocument(document(n++));
                if (n == total || (batch > 0 ? n % batch == 0 : System.nanoTime() - committed > 1e9)) {
                    committed = System.nanoTime();
                    writer.setLiveCommitData(Map.of("documents", Integer.toString(n)).entrySet());
                    writer.commit();
                    System.out.println("committed " + n);
                }
            }
        }
        System.out.println("seconds " + (System.nanoTime() - began) / 1e9);
    }

    /** Adds documents while another thread commits each second, as search servers do. */
    static void indexBeside(Directory dir, int total) throws Exception {
        long began = System.nanoTime();
        ScheduledExecutorService timer = Executors.newSingleThreadScheduledExecutor();
        try (IndexWriter writer = new IndexWriter(dir, new IndexWriterConfig(new StandardAnalyzer()))) {
            Future<?> commits = timer.scheduleAtFixedRate(() -> {
                try {
                    writer.commit();
                } catch (IOException e) {
                    throw new UncheckedIOException(e);
                }
            }, 1, 1, TimeUnit.SECONDS);
            for (int n = 0; n < total; n++) {
                writer.addDocument(document(n));
            }
            if (commits.isDone()) {
                commits.get();
            }
            timer.shutdown();
            timer.awaitTermination(1, TimeUnit.HOURS);
        }
        System.out.println("seconds " + (System.nanoTime() - began) / 1e9);
    }

    /** Returns how many documents a commit has, once a sample of them has been found by id and compared. */
    static int verify(DirectoryReader reader) throws IOException {
        int count = Integer.parseInt(reader.getIndexCommit().getUserData().get("documents"));
        if (reader.numDocs() != count) {
            throw new AssertionError(reader.numDocs() + " documents in a commit of " + count);
        }
        IndexSearcher searcher = new IndexSearcher(reader);
        for (int n = count - 1; n >= 0; n -= 1 + count / 20) {
            ScoreDoc[] hits = searcher.search(new TermQuery(new Term("id", Integer.toString(n))), 2).scoreDocs;
            if (hits.length != 1 || !searcher.doc(hits[0].doc).get("text").equals(document(n).get("text"))) {
                throw new AssertionError("document " + n + " is wrong");
            }
        }
        return count;
    }

    static void follow(Directory dir) throws Exception {
        while (!DirectoryReader.indexExists(dir)) {
            Thread.sleep(20);
        }
        DirectoryReader reader = DirectoryReader.open(dir);
        while (true) {
            System.out.println("found " + verify(reader));
            DirectoryReader next;
            while ((next = DirectoryReader.openIfChanged(reader)) == null) {
                Thread.sleep(20);
            }
            verify(reader); // its files may have been merged away
            reader.close();
            reader = next;
        }
    }

    static void check(Directory dir) throws IOException {
        try (CheckIndex check = new CheckIndex(dir); DirectoryReader reader = DirectoryReader.open(dir)) {
            boolean merged = reader.leaves().stream().anyMatch(
                leaf -> "merge".equals(((SegmentReader) leaf.reader()).getSegmentInfo().info.getDiagnostics().get("source")));
            System.out.println("clean " + check.checkIndex().clean + " merged " + merged + " documents " + verify(reader));
        }
    }

    /** Prints the best time of several passes over the same queries, the first of which warms up. */
    static void search(Directory dir) throws IOException {
        try (DirectoryReader reader = DirectoryReader.open(dir)) {
            IndexSearcher searcher = new IndexSearcher(reader);
            searcher.setQueryCache(null);
            long best = Long.MAX_VALUE;
            for (int pass = 0; pass < 5; pass++) {
                SplittableRandom random = new SplittableRandom(-1);
                long began = System.nanoTime();
                for (int i = 0; i < 1000; i++) {
                    BooleanQuery.Builder query = new BooleanQuery.Builder();
                    for (int terms = 0; terms < 2; terms++) {
                        query.add(new TermQuery(new Term("text", word(random))), BooleanClause.Occur.SHOULD);
                    }
                    for (ScoreDoc hit : searcher.search(query.build(), 10).scoreDocs) {
                        searcher.doc(hit.doc);
                    }
                }
                best = Math.min(best, System.nanoTime() - began);
            }
            System.out.println("seconds " + best / 1e9);
        }
    }
}
