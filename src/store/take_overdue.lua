-- KEYS: one that never exists, the deadline index. ARGV: how many, the lease in ms.
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local overdue = redis.call('ZRANGEBYSCORE', KEYS[2], '-inf', now, 'LIMIT', 0, ARGV[1])
-- The no-op first write lets the others through when Redis is full.
if #overdue > 0 then redis.call('DEL', KEYS[1]) end
for _, id in ipairs(overdue) do
  redis.call('ZADD', KEYS[2], now + ARGV[2], id)
end
return {now, overdue, redis.call('ZRANGE', KEYS[2], 0, 0, 'WITHSCORES')[2] or false}
