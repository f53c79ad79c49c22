-- Applies a batch of commits. Each is checked whole and then written whole, since Redis does not
-- roll a script back.
-- KEYS: one that never exists.
-- ARGV: the time at which the sender gives up; whether a full Redis may refuse; then each commit
-- in MessagePack, as [[key, type, ...], [[test, key, a, b], ...], [[command, key, ...], ...]].
-- Answers the time, and for each commit 0, the guard that failed, -1 (late) or -2 (wrong type).
local call = redis.call
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local types = {}

local function apply(keys, guards, writes)
  for k = 1, #keys, 2 do
    local key, expected = keys[k], keys[k + 1]
    if expected ~= '' and types[key] ~= expected then
      local found = call('TYPE', key).ok
      if found ~= expected and found ~= 'none' then return -2 end
      types[key] = expected
    end
  end
  for number = 1, #guards do
    local test, place, a, b = unpack(guards[number])
    local key, holds = keys[place], false
    if test == 'absent' then
      holds = call('HEXISTS', key, a) == 0
    elseif test == 'starts' then
      holds = string.sub(call('HGET', key, a) or '', 1, #b) == b
    elseif test == 'before' then
      holds = now < tonumber(a)
    elseif test == 'from' then
      holds = now >= tonumber(a)
    elseif test == 'fewer' then
      holds = call('ZLEXCOUNT', key, '[' .. a, '(' .. a .. '~') < tonumber(b)
    end
    if not holds then return number end
  end
  for number = 1, #writes do
    local write = writes[number]
    write[2] = keys[write[2]]
    call(unpack(write))
  end
  return 0
end

-- A full Redis refuses a script at its first write only, and only if that one allocates.
if ARGV[2] == '0' then call('DEL', KEYS[1]) end

local is_late, verdicts = now > tonumber(ARGV[1]), {}
for n = 3, #ARGV do
  verdicts[n - 2] = is_late and -1 or apply(unpack(cmsgpack.unpack(ARGV[n])))
end
return {now, verdicts}
