# dalli.rb PORT binary|meta: prints what the tour of test_clients.py sees.
require 'dalli'
require 'json'

Dalli.logger.level = Logger::ERROR
major, minor = Dalli::VERSION.split('.').map(&:to_i)
exit 77 if ARGV[1] == 'meta' ? ([major, minor] <=> [3, 2]).negative? : major >= 5
cache = Dalli::Client.new("127.0.0.1:#{ARGV[0]}", protocol: ARGV[1].to_sym, socket_timeout: 30)
large = Random.bytes(500_000)
seen = {}

cache.multi do
  cache.set('word', 'b', 0, raw: true)
  cache.set('count', '40', 0, raw: true)
  cache.set('object', { 'list' => [1, 2] })
  cache.set('large', large)
end
seen[:add] = %w[word new].map { |key| !!cache.add(key, 'x') }
seen[:replace] = %w[absent new].map { |key| (cache.replace(key, 'y') || 0).positive? } # CAS numbers
seen[:many] = cache.get_multi('word', 'absent', 'new')
seen[:count] = [cache.incr('count', 2), cache.decr('count', 50)]
seen[:object] = cache.get('object')
seen[:large] = cache.get('large') == large
cache.append('word', 'c')
cache.prepend('word', 'a')
seen[:joined], token = cache.get_cas('word')
seen[:cas] = %w[won lost].map { |value| !!cache.set_cas('word', value, token) } << cache.get('word')
seen[:touch] = %w[absent word].map { |key| !!cache.touch(key, 1000) }
seen[:delete] = [!!cache.delete('new'), !!cache.delete('new'), cache.get('new')]
seen[:version] = cache.version.values.first
seen[:pid] = cache.stats.values.first['pid'].to_i
puts seen.to_json
