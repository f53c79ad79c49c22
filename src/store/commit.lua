-- Checks everything, then writes everything: Redis does not roll a script back.
-- KEYS: one that never exists, then each key used.
-- ARGV: the time at which the sender gives up; whether a full Redis may refuse; a letter for the
-- type of each key; the number of guards; the guards; the writes.
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
if now > tonumber(ARGV[1]) then return {now, -1} end

local TYPES = {h = 'hash', z = 'zset', e = 'set', x = 'stream', l = 'list'}
for k = 2, #KEYS do
  local expected = TYPES[string.sub(ARGV[3], k - 1, k - 1)]
  if expected then
    local found = redis.call('TYPE', KEYS[k]).ok
    if found ~= expected and found ~= 'none' then
      return redis.error_reply('WRONGTYPE ' .. KEYS[k] .. ' is not ours: rename or delete it')
    end
  end
end

local at = 5
for guard = 1, tonumber(ARGV[4]) do
  local test, key, a, b = ARGV[at], KEYS[tonumber(ARGV[at + 1])], ARGV[at + 2], ARGV[at + 3]
  local holds
  if test == 'absent' then
    holds = redis.call('HEXISTS', key, a) == 0
  elseif test == 'starts' then
    holds = string.sub(redis.call('HGET', key, a) or '', 1, #b) == b
  elseif test == 'before' then
    holds = now < tonumber(a)
  elseif test == 'from' then
    holds = now >= tonumber(a)
  elseif test == 'fewer' then
    holds = redis.call('ZLEXCOUNT', key, '[' .. a, '(' .. a .. '~') < tonumber(b)
  end
  if not holds then return {now, guard} end
  at = at + 4
end

-- A full Redis refuses a script at its first write only, and only if that one allocates.
if ARGV[2] == '0' then redis.call('DEL', KEYS[1]) end

local last = #ARGV
while at <= last do
  local count = tonumber(ARGV[at + 2])
  redis.call(ARGV[at], KEYS[tonumber(ARGV[at + 1])], unpack(ARGV, at + 3, at + 2 + count))
  at = at + 3 + count
end
return {now, 0}
