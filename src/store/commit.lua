-- Applies a batch of commits. Each is checked whole and then written whole, since Redis does not
-- roll a script back.
-- KEYS: the six below, and then every key that a commit names, by its place in KEYS.
-- ARGV: the time at which the sender gives up; whether a full Redis may refuse; the format that the
-- data must have; then each commit in MessagePack, as
-- [[key, type, ...], [[test, key, ...], ...], [[command, key, ...], ...]].
-- Answers the time, and for each commit 0, the guard that failed, -1 (late) or -2 (wrong type).
-- With another format, it answers the time alone.
--
-- A key of the wrong type must not stop a commit halfway. Most keys need no TYPE for that: a guard
-- reads them, or they take the audit entries, which are written first, or a failure there loses
-- nothing. The commit lists only the rest, with their types.
local ABSENT, FORMAT, INSTALL, SIGNALS, STREAMS, USAGE = unpack(KEYS, 1, 6)
local call = redis.call
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

-- These are gathered over all commits of the batch, and written once at the end.
local charges, event_bytes, signals, signalled = {}, {}, {}, {}
local event_ms, event_seq
local types, used = {}, {}
local ALL_KEYS = '/all'
local REMOVES = {ZREM = true, HDEL = true, SREM = true}

-- Like `call`, but answers nil if the key has the wrong type. Any other error is raised, by making
-- the call again.
local function try(...)
  local reply = redis.pcall(...)
  if type(reply) ~= 'table' or not reply.err then return reply end
  if not string.find(reply.err, 'WRONGTYPE', 1, true) then return call(...) end
end

local function usage_of(owner)
  used[owner] = used[owner] or tonumber(call('HGET', USAGE, owner)) or 0
  return used[owner] + (charges[owner] or 0)
end

local function kept_by(owner)
  return usage_of(owner) + usage_of(owner .. '/stubs')
end

local function holds(guard)
  local test, key, a, b = guard[1], KEYS[guard[2]], guard[3], guard[4]
  if test == 'starts' then
    return string.sub(call('HGET', key, a) or '', 1, #b) == b
  elseif test == 'leads' then
    return string.sub(call('LINDEX', key, 0) or '', 1, #a) == a
  elseif test == 'equals' then
    return (call('HGET', key, a) or '') == b
  elseif test == 'before' then
    return now < tonumber(a)
  elseif test == 'from' then
    return now >= tonumber(a)
  elseif test == 'atleast' then
    return (tonumber(call('ZSCORE', key, a)) or 0) >= tonumber(b)
  elseif test == 'absent' then
    for _, found in ipairs(call('HMGET', key, unpack(guard, 3))) do
      if found then return false end
    end
    return true
  elseif test == 'fewer' then
    -- Each pair is a facet and its limit, and stands for one more member of that facet.
    local counts = {}
    for n = 3, #guard, 2 do
      local facet = guard[n]
      counts[facet] = (counts[facet] or call('ZLEXCOUNT', key, '[' .. facet, '(' .. facet .. '~')) + 1
      if counts[facet] > tonumber(guard[n + 1]) then return false end
    end
    return true
  elseif test == 'within' or test == 'keeps' then
    -- Each pair is an owner and the most that it may have stored already.
    local bytes_of = test == 'within' and usage_of or kept_by
    for n = 3, #guard, 2 do
      if bytes_of(guard[n]) > tonumber(guard[n + 1]) then return false end
    end
    return true
  elseif test == 'shares' then
    -- An owner, what counts as little for it, and the most that all owners may have stored already
    -- if it has more than that, and if not.
    for n = 3, #guard, 4 do
      local has_little = kept_by(guard[n]) <= tonumber(guard[n + 1])
      if usage_of(ALL_KEYS) > tonumber(guard[has_little and n + 3 or n + 2]) then return false end
    end
    return true
  end
end

local function add(table, name, amount)
  table[name] = (table[name] or 0) + amount
end

-- An account with a slash in its name is not a key's open work.
local function charge(account, bytes)
  add(charges, account, bytes)
  if not string.find(account, '/', 1, true) then add(charges, ALL_KEYS, bytes) end
end

-- Event ids increase across all streams, so that one cursor serves a reader of several. They come
-- from the clock and not from a counter, which would reveal how many events other keys have.
local function next_event_id()
  if not event_ms then
    event_ms, event_seq = now, clock[2] % 1000 * 1000
    for _, id in ipairs(try('HMGET', STREAMS, 'last', 'floor') or {}) do
      local ms, seq = string.match(id or '', '^(%d+)-(%d+)$')
      ms, seq = tonumber(ms) or 0, tonumber(seq) or 0
      if ms > event_ms or (ms == event_ms and seq > event_seq) then event_ms, event_seq = ms, seq end
    end
  end
  event_seq = event_seq + 1
  return string.format('%d-%d', event_ms, event_seq)
end

-- Commands of our own, beside Redis's.
local own = {}

function own.CHARGE(write)
  for n = 3, #write, 2 do charge(write[n], tonumber(write[n + 1])) end
end

-- Gives an owner back the bytes of one field of a hash, or of all of them.
function own.REFUND(write, key)
  for _, field in ipairs(write[4] and {write[4]} or call('HKEYS', key)) do
    charge(write[3], -call('HSTRLEN', key, field))
  end
end

-- An event is stored as `event` if it counts against its owner's budget, and else as `spare`.
local function count_event(owner, field, bytes)
  if field == 'event' then charge(owner, bytes) end
  add(event_bytes, (field == 'event' and 'bytes:' or 'spare:') .. owner, bytes)
end

function own.EMIT(write, key)
  local owner, field, event = write[3], write[4], write[5]
  call('XADD', key, write[6] or next_event_id(), field, event)
  count_event(owner, field, #event)
end

function own.RETRACT(write, key)
  if call('XDEL', key, write[6]) == 1 then count_event(write[3], write[4], -tonumber(write[5])) end
end

function own.SIGNAL(write)
  for n = 3, #write do
    local topic = write[n]
    if not signalled[topic] then signalled[topic], signals[#signals + 1] = true, topic end
  end
end

local function apply(keys, guards, writes)
  for k = 1, #keys, 2 do
    local place, expected = keys[k], keys[k + 1]
    if types[place] ~= expected then
      local found = call('TYPE', KEYS[place]).ok
      if found ~= expected and found ~= 'none' then return -2 end
      types[place] = expected
    end
  end
  for number = 1, #guards do
    local is_read, is_true = pcall(holds, guards[number])
    if not is_read then
      local why = type(is_true) == 'table' and is_true.err or tostring(is_true)
      if string.find(why, 'WRONGTYPE', 1, true) then return -2 end
      is_true = holds(guards[number])
    end
    if not is_true then return number end
  end
  for number = 1, #writes do
    local write = writes[number]
    local word, key = write[1], KEYS[write[2]]
    if word == 'AUDIT' then
      if not try('XADD', key, '*', 'entry', write[3]) then return -2 end
    elseif own[word] then
      own[word](write, key)
    elseif REMOVES[word] then
      try(word, key, unpack(write, 3))
    else
      call(word, key, unpack(write, 3))
    end
  end
  return 0
end

-- A full Redis refuses a script only at its first write, and only if that write allocates. So this
-- no-op write lets a batch that must not be refused go through.
if ARGV[2] == '0' then call('DEL', ABSENT) end

local format = call('GET', FORMAT)
if not format and call('EXISTS', INSTALL) == 0 and tonumber(ARGV[3]) then
  format = call('SET', FORMAT, ARGV[3]) and ARGV[3]
end
if format ~= ARGV[3] then return {now, {}} end

local is_late, codes = now > tonumber(ARGV[1]), {}
for n = 4, #ARGV do
  codes[n - 3] = is_late and -1 or apply(unpack(cmsgpack.unpack(ARGV[n])))
end

for account, bytes in pairs(charges) do try('HINCRBY', USAGE, account, string.format('%d', bytes)) end
for field, bytes in pairs(event_bytes) do try('HINCRBY', STREAMS, field, string.format('%d', bytes)) end
if event_ms then try('HSET', STREAMS, 'last', string.format('%d-%d', event_ms, event_seq)) end
if #signals > 0 then
  try('XADD', SIGNALS, 'MAXLEN', '~', 1000, '*', 'topics', table.concat(signals, ' '))
end
return {now, codes}
