-- The queue. A job is 'LANE\nOWNER\nPRIORITY\nRECORD'; priority 0 stands for the time it fell due.
-- Each owner has a queue of its own in a lane, named 'LANE/OWNER', and the owners take turns.
-- KEYS: one that never exists, turns, later, running, book, then the queues that the caller knows of.
-- ARGV: the step, the prefix of the queues' keys, the holder, then what the step needs.
local turns, later, running, book = KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local step, prefix, holder = ARGV[1], ARGV[2], ARGV[3]
local call = redis.call
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local PACE_BURST = 4

-- The no-op first write lets the others through when Redis is full.
call('DEL', KEYS[1])

-- A script may touch only the keys that it was given. So this one returns the names of the queues
-- that it lacked, and the caller declares them in its next call.
local declared, undeclared = {}, {}
for n = 6, #KEYS do declared[KEYS[n]] = true end

local function key_of(queue)
  local key = prefix .. queue
  if declared[key] == nil then declared[key], undeclared[#undeclared + 1] = false, queue end
  return declared[key] and key
end

-- False if the job must stay where it is for now.
local function make_ready(job, due)
  local lane, owner, priority = string.match(job, '^([^\n]+)\n([^\n]*)\n(%d+)\n')
  if not lane then return true end
  local queue = lane .. '/' .. owner
  if not key_of(queue) then return false end
  call('ZADD', key_of(queue), 'NX', priority == '0' and due or priority, job)
  call('ZADD', turns, 'NX', 0, queue)
  return true
end

local function booked(field)
  return tonumber(call('HGET', book, field)) or 0
end

-- The place of the first queue whose next job cannot wait, or else 1.
local function whose_turn(queues, last)
  for place, queue in ipairs(queues[2] and queues or {}) do
    local key = key_of(queue)
    if not key or (tonumber(call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]) or 0) < last then return place end
  end
  return 1
end

local function take(lease, wanted)
  local wake, turn = now + 60000, clock[1] * 1000000 + clock[2]
  for _, waiting in ipairs({later, running}) do
    local due = call('ZRANGEBYSCORE', waiting, '-inf', now, 'WITHSCORES', 'LIMIT', 0, 500)
    for i = 1, #due, 2 do
      if make_ready(due[i], due[i + 1]) then call('ZREM', waiting, due[i]) end
    end
    wake = math.min(wake, tonumber(call('ZRANGE', waiting, 0, 0, 'WITHSCORES')[2]) or wake)
  end

  local lanes, taken = {}, {}
  for _, queue in ipairs(call('ZRANGE', turns, 0, -1)) do
    local lane = string.match(queue, '^(.*)/') or ''
    lanes[lane] = lanes[lane] or {}
    table.insert(lanes[lane], queue)
  end
  for lane, queues in pairs(lanes) do
    local class = string.match(lane, '^[^:]*')
    local pace, free = wanted.pace[class] or 0, (wanted.slots[class] or 0) - (wanted.busy[lane] or 0)
    while free > 0 and queues[1] do
      local paced = pace > 0 and booked('pace:' .. lane) or 0
      local opens = math.max(paced, booked('hold:' .. lane))
      if opens > now then
        wake = math.min(wake, opens)
        break
      end
      local queue = table.remove(queues, whose_turn(queues, wanted.last))
      if not key_of(queue) then break end
      local job = call('ZPOPMIN', key_of(queue))[1]
      if not job then
        call('ZREM', turns, queue)
      elseif call('ZSCORE', running, job) then
        -- The job was queued again while it runs. It must run once more afterwards, to see the
        -- change.
        call('ZADD', later, now + 50, job)
        table.insert(queues, 1, queue)
        wake = math.min(wake, now + 50)
      else
        free, turn = free - 1, turn + 1
        table.insert(queues, queue)
        call('ZADD', turns, string.format('%d', turn), queue)
        call('ZADD', running, now + lease, job)
        call('HSET', book, 'holder:' .. job, holder)
        if pace > 0 then
          call('HSET', book, 'pace:' .. lane, math.max(paced, now - PACE_BURST * pace) + pace)
        end
        taken[#taken + 1] = {job, booked('failures:' .. job)}
      end
    end
  end
  return {#undeclared > 0 and 0 or math.max(wake - now, 0), taken, undeclared}
end

if step == 'take' then return take(ARGV[4], cjson.decode(ARGV[5])) end

local job, lane, ms = ARGV[4], ARGV[5], tonumber(ARGV[6])
if call('HGET', book, 'holder:' .. job) ~= holder then return 0 end
if step == 'extend' then
  call('ZADD', running, now + ms, job)
  return 1
end

call('ZREM', running, job)
call('HDEL', book, 'holder:' .. job)
if step == 'done' then
  call('HDEL', book, 'failures:' .. job)
  if ms > 0 then call('HINCRBY', book, 'pace:' .. lane, -ms) end
  return 1
end
if step ~= 'later' then call('HINCRBY', book, 'failures:' .. job, 1) end
if step == 'hold' then
  call('HSET', book, 'hold:' .. lane, math.max(now + ms, booked('hold:' .. lane)))
  make_ready(job, now)
else
  call('ZADD', later, 'LT', now + ms, job)
end
return 1
