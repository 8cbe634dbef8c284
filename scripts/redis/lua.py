"""Lua scripts for the comparison with redis-server. They run on random keys and arguments."""

CALLS = [
    # Each argument is the number of words in a command, or one of those words.
    b"""local replies, at = {}, 1
    while ARGV[at] do
      local count = tonumber(ARGV[at])
      replies[#replies + 1] = redis.%s(unpack(ARGV, at + 1, at + count))
      at = at + count + 1
    end
    return replies"""
    % function
    for function in (b"call", b"pcall")
]
"""They run any commands, and end at the first error or do not."""

CALLS += [b"redis.setresp(3) " + CALLS[1], b"#!lua flags=no-writes\n" + CALLS[1]]

RETURNED = rb"""
nil | true | false | 3.99 | -3.99 | 1e100 | -1e100 | 0/0 | 2^53 | 'text' | {}
{1, 'two', {3, {}}, nil, 5} | {false, true} | {ok = 'FINE'} | {ok = 'two\r\nlines'} | {err = 'OOPS bad'}
{err = 'bare'} | {err = '-DASH x'} | {err = 'end\r\n'} | {ok = 1} | {1, {err = 'E in'}, {ok = 'in'}}
{double = 3.5} | {double = 0.1} | {double = 1/0} | {double = 'x'}
{big_number = '12345678901234567890'} | {map = {a = 1}} | {set = {a = true}} | {map = {}}
{verbatim_string = {format = 'txt', string = 'hi'}} | type | cjson.null | #KEYS + #ARGV | {KEYS, ARGV}
redis.error_reply('My error') | redis.error_reply('one') | redis.error_reply('-ERR x')
redis.error_reply(1) | redis.status_reply('PONG') | redis.status_reply() | redis.sha1hex(ARGV[1])
redis.sha1hex(12) | redis.sha1hex() | redis.call() | redis.pcall() | redis.call('get', {})
redis.pcall('get', true) | redis.call('nope') | redis.call('get') | redis.call('multi')
redis.call('eval', 'return 1', 0) | redis.call('client', 'id') | redis.call('echo', 3.0)
redis.call('echo', 0.1) | redis.call('echo', 1e15) | redis.call('echo', 2^63) | redis.call('ping').ok
type(redis.call('get', KEYS[1])) | redis.pcall('incr', KEYS[1]) | redis.setresp(4)
{pcall(redis.call, 'incr', KEYS[1])} | {pcall(error, 'plain')} | {pcall(error, {err = 'T able'})}
#redis.call('time') | {xpcall(function() redis.call('nope') end, function(e) return e.err end)}
redis.replicate_commands() | redis.log(redis.LOG_DEBUG, 'text') | redis.call('dbsize')
redis.call('randomkey') ~= nil | error('boom') | error({err = 'MINE x'}) | error('bare', 0) | error(7)
assert(false, 'no') | nil + 1 | nothing | os.time() | io | require('os') | dofile('x') | loadfile('x')
debug | package | print(1) | 1 + | loadstring('return 7')() | {type(loadstring('return +'))} | _VERSION
tonumber(ARGV[1]) | tostring(2^63) | string.format('%5.2f %s', 1.005, ARGV[1]:upper():gsub('%z', ''))
table.concat(KEYS, ',') | math.floor(-0.5)
coroutine.wrap(function() coroutine.yield(redis.call('exists', KEYS[1])) end)()
{bit.band(255, 15, 6), bit.bor(1, 2), bit.bxor(5, 1), bit.bnot(0), bit.tobit(2^32 + 5), bit.bswap(1)}
{bit.lshift(1, 31), bit.rshift(-1, 28), bit.arshift(-256, 4), bit.rol(1, 33), bit.ror(1, 1)}
bit.tohex(255, -4)
cjson.encode(ARGV) | cjson.encode({a = 1, b = {1, 2, {}}, c = cjson.null, ['/\n'] = true})
cjson.encode(0.1 + 1e15) | cjson.encode({[1] = 1, [4] = 4}) | cjson.encode({[40] = 1})
cjson.encode({[1.5] = 1, [0] = 2}) | cjson.encode(0/0) | cjson.encode(type) | cjson.encode({[true] = 1})
cjson.encode(cjson.decode(ARGV[1])) | cjson.decode(ARGV[2]) | {pcall(cjson.decode, ARGV[2])}
cjson.decode(cjson.encode(ARGV))
"""

SCRIPTS = [b"return " + value for line in RETURNED.strip().splitlines() for value in line.split(b" | ")]
SCRIPTS += [
    b"redis.setresp(3) return {true, false, redis.call('get', KEYS[1]) == nil}",
    b"leak = 1",
    b"local t = {}\n\nreturn t.a.b",
    b"redis.call('set', KEYS[1], ARGV[1])\nerror('after a write')",
    b"if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
    b"local other = redis.call('get', KEYS[1]) return other and redis.call('append', other, '!')",
    b"redis.call('flushall') redis.call('mset', 'a', 1, 'b', 2) return redis.call('dbsize')",
    b"redis.call('set', KEYS[2], 1) return {redis.call('dbsize'), #redis.call('keys', 'a*')}",
    b"#!lua\nreturn redis.call('set', KEYS[1], 1)",
    b"#!lua flags=no-writes,allow-oom\nreturn nothing",
    b"#!lua flags=what\nreturn 1",
    b"#!lua name=x\nreturn 1",
    b"#!js\nreturn 1",
    b"#!lua",
    b"",
]

JSON = rb"""
{"a":[1,2.5,-3e2,null,true]} | [] | {} | [1,[2,[3]]] | "\u00e9\ud83e\udd80\n\/" | "\ud83e" | "\x"
"open | [1,] | [1 2] | {"a"} | {"a":1,} | {1:2} | {"a":1 | tru | nul | 0x1f | -inf | 1e | - | 01 | 1 2
 [ 1 ,	"b" ] | ] | "\u0000"
"""
DOCUMENTS = [document for line in JSON.strip().splitlines() for document in line.split(b" | ")]
