<?php
// session.php ID visit|leave: one request of a visitor. Prints the number of visits so far.
session_id($argv[1]);
session_start() or exit(1);
$visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
$argv[2] === 'leave' ? session_destroy() : session_write_close();
echo $visits;
