import java.sql.BatchUpdateException;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.Arrays;
import java.util.StringJoiner;

/** Does one task through JDBC and prints what it gets, for test_jdbc.py to judge. */
final class Tasks {
    private Tasks() {}

    public static void main(String[] arguments) throws SQLException {
        try (var db = DriverManager.getConnection(arguments[1], arguments[2], arguments[3])) {
            switch (arguments[0]) {
                case "metadata" -> metadata(db);
                case "reads" -> reads(db);
                case "fetchInParts" -> fetchInParts(db);
                case "batches" -> batches(db);
                case "generatedKeys" -> generatedKeys(db);
                case "updateInPlace" -> updateInPlace(db);
                case "session" -> session(db);
                default -> throw new IllegalArgumentException(arguments[0]);
            }
        }
    }

    private static void metadata(Connection db) throws SQLException {
        var about = db.getMetaData();
        print(about.getCatalogs());
        print(about.getSchemas(null, "public"));
        print(about.getTables(null, "public", "%", null));
        print(about.getColumns(null, "public", "%", "%"));
        print(about.getPrimaryKeys(null, "public", "company"));
        print(about.getImportedKeys(null, "public", "employee"));
        print(about.getExportedKeys(null, "public", "company"));
        print(about.getBestRowIdentifier(null, "public", "company", 0, false));
        print(about.getFunctions(null, "turnstile", "next_id"));
        print(about.getUDTs(null, "public", "%", null));
        try (var indexes = about.getIndexInfo(null, "public", "employee", false, true)) {
            while (indexes.next()) {
                System.out.println(indexes.getString("INDEX_NAME") + indexes.getString("COLUMN_NAME"));
            }
        }
        print(about.getTypeInfo());
        System.out.println(about.getSQLKeywords() + about.getMaxTableNameLength());
        try (var query = db.prepareStatement("SELECT id, name FROM employee WHERE id = ?")) {
            var columns = query.getMetaData();
            System.out.println(columns.getTableName(1) + columns.isAutoIncrement(1) + columns.isNullable(2));
            System.out.println(query.getParameterMetaData().getParameterTypeName(1));
        }
    }

    private static void reads(Connection db) throws SQLException {
        try (var query = db.prepareStatement("SELECT name, credit FROM company WHERE id = ?")) {
            for (int run = 0; run < 12; run++) {
                query.setInt(1, run % 3 + 1);
                print(query.executeQuery());
            }
        }
    }

    private static void fetchInParts(Connection db) throws SQLException {
        db.setAutoCommit(false);
        try (var query = db.createStatement()) {
            query.setFetchSize(2);
            print(query.executeQuery("SELECT name FROM employee ORDER BY id"));
        }
        db.commit();
    }

    private static void batches(Connection db) throws SQLException {
        try (var rename = db.prepareStatement("UPDATE company SET name = ? WHERE id = ?")) {
            for (int key = 1; key <= 3; key++) {
                rename.setString(1, "Firm " + key);
                rename.setInt(2, key);
                rename.addBatch();
            }
            System.out.println(Arrays.toString(rename.executeBatch()));
        }
        try {
            hire(db, 1, 3);
        } catch (BatchUpdateException refusal) {
            System.out.println(refusal.getSQLState());
        }
        int[] many = new int[300];
        Arrays.fill(many, 2);
        System.out.println(hire(db, many));
    }

    private static int hire(Connection db, int... companies) throws SQLException {
        try (var insert = db.prepareStatement("INSERT INTO employee (company_id, name) VALUES (?, 'New')")) {
            for (int company : companies) {
                insert.setInt(1, company);
                insert.addBatch();
            }
            return Arrays.stream(insert.executeBatch()).sum();
        }
    }

    private static void generatedKeys(Connection db) throws SQLException {
        var sql = "INSERT INTO company (name, owner_id) VALUES (?, 1)";
        try (var insert = db.prepareStatement(sql, Statement.RETURN_GENERATED_KEYS)) {
            insert.setString(1, "Elm");
            insert.executeUpdate();
            try (var keys = insert.getGeneratedKeys()) {
                keys.next();
                System.out.println(keys.getInt("id") + "|" + keys.getString("name"));
            }
        }
        try (var insert = db.prepareStatement(sql, new String[] {"id", "name"})) {
            for (int row = 0; row < 7; row++) {
                insert.setString(1, "Fir " + row);
                insert.addBatch();
            }
            insert.executeBatch();
            print(insert.getGeneratedKeys());
        }
    }

    private static void updateInPlace(Connection db) throws SQLException {
        try (var query = db.createStatement(ResultSet.TYPE_SCROLL_INSENSITIVE, ResultSet.CONCUR_UPDATABLE);
                var row = query.executeQuery("SELECT id, name, credit FROM company WHERE id = 2")) {
            row.next();
            row.updateString("name", "Silver Birch");
            row.updateRow();
            print(query.executeQuery("SELECT name, credit FROM company WHERE id = 2"));
        }
    }

    private static void session(Connection db) throws SQLException {
        db.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
        db.setClientInfo("ApplicationName", "tasks");
        db.setSchema("public");
        System.out.println(db.isValid(5) && db.getTransactionIsolation() == Connection.TRANSACTION_REPEATABLE_READ);
        System.out.println(db.getSchema());
        try (var query = db.createStatement()) {
            query.setQueryTimeout(1);
            try {
                query.execute("SELECT pg_sleep(120)");
            } catch (SQLException cancelled) {
                System.out.println(cancelled.getSQLState());
            }
            query.setQueryTimeout(0);
            print(query.executeQuery("SELECT count(*) FROM company"));
        }
    }

    private static void print(ResultSet rows) throws SQLException {
        try (rows) {
            while (rows.next()) {
                var line = new StringJoiner("|");
                for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
                    line.add(rows.getString(column));
                }
                System.out.println(line);
            }
        }
    }
}
