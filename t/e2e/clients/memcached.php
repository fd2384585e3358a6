<?php
// memcached.php PORT text|binary: prints what the tour of test_clients.py sees.
$cache = new Memcached();
$cache->setOptions([
    Memcached::OPT_BINARY_PROTOCOL => $argv[2] === 'binary',
    Memcached::OPT_TCP_NODELAY => true,
    Memcached::OPT_POLL_TIMEOUT => 30000,
]);
$cache->addServer('127.0.0.1', (int)$argv[1]);
$get = fn($key) => ($value = $cache->get($key)) === false ? null : $value;
$large = random_bytes(500000);

$cache->setMulti(['word' => 'b', 'count' => 40, 'object' => ['list' => [1, 2]], 'large' => $large]);
$seen['add'] = [$cache->add('word', 'x'), $cache->add('new', 'x')];
$seen['replace'] = [$cache->replace('absent', 'y'), $cache->replace('new', 'y')];
$seen['many'] = $cache->getMulti(['word', 'absent', 'new']);
$seen['count'] = [$cache->increment('count', 2), $cache->decrement('count', 50)];
$seen['object'] = $get('object');
$seen['large'] = $get('large') === $large;
$cache->setOption(Memcached::OPT_COMPRESSION, false);
$cache->append('word', 'c');
$cache->prepend('word', 'a');
$seen['joined'] = $get('word');
$token = $cache->get('word', null, Memcached::GET_EXTENDED)['cas'];
$seen['cas'] = [$cache->cas($token, 'word', 'won'), $cache->cas($token, 'word', 'lost'), $get('word')];
$seen['touch'] = [$cache->touch('absent', 1000), $cache->touch('word', 1000)];
$seen['delete'] = [$cache->delete('new'), $cache->delete('new'), $get('new')];
$seen['version'] = current($cache->getVersion());
$seen['pid'] = (int)current($cache->getStats())['pid'];
echo json_encode($seen);
