# fast.pl PORT: prints what the tour of test_clients.py sees.
use strict;
use warnings;
use Cache::Memcached::Fast;
use JSON::PP;

my $cache = Cache::Memcached::Fast->new(
    {servers => ["127.0.0.1:$ARGV[0]"], connect_timeout => 30, io_timeout => 30});
my $large = join '', map { chr rand 256 } 1 .. 500_000;
my %seen;

sub truth { $_[0] ? JSON::PP::true : JSON::PP::false }

$cache->set_multi([word => 'b'], [count => 40], [object => {list => [1, 2]}], [large => $large]);
$seen{add} = [map { truth scalar $cache->add($_, 'x') } qw(word new)];
$seen{replace} = [map { truth scalar $cache->replace($_, 'y') } qw(absent new)];
$seen{many} = $cache->get_multi(qw(word absent new));
$seen{count} = [0 + $cache->incr('count', 2), 0 + $cache->decr('count', 50)];
$seen{object} = $cache->get('object');
$seen{large} = truth $cache->get('large') eq $large;
$cache->append(word => 'c');
$cache->prepend(word => 'a');
(my $token, $seen{joined}) = @{$cache->gets('word')};
$seen{cas} = [(map { truth scalar $cache->cas('word', $token, $_) } qw(won lost)), $cache->get('word')];
$seen{touch} = [map { truth scalar $cache->touch($_, 1000) } qw(absent word)];
$seen{delete} = [(map { truth scalar $cache->delete('new') } 1, 2), scalar $cache->get('new')];
($seen{version}) = values %{$cache->server_versions};
print encode_json \%seen;
