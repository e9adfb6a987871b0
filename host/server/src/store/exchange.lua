-- One exchange of a replica with Redis, as one atomic step. `backend.rs` has the contract.
--
-- meta      hash        format, born (tells this data from any other), revision, horizon, next_id,
--                       and each replica's newest connection
-- records   hash        key -> its writer in 16 hexadecimal digits, then its JSON unless it is removed
-- changes   sorted set  each key, by the revision of its last change
-- removed   sorted set  likewise, the keys that are removed; those up to the horizon are forgotten
-- replicas  sorted set  each replica, by when its lease ends
local meta, records, changes, removed, replicas = unpack(KEYS)
local format, born, writer = unpack(ARGV, 1, 3)
local cursor, safe_horizon, page = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local lowest_id, ids_wanted, lease, link = tonumber(ARGV[7]), tonumber(ARGV[8]), tonumber(ARGV[9]), tonumber(ARGV[10])
local FIRST_WRITE, REMOVED_KEPT = 11, 100000

local known = redis.call('HMGET', meta, 'format', 'born', 'revision', 'horizon', 'next_id', 'link:' .. writer)
local revision = tonumber(known[3]) or 0
if known[1] ~= format or known[2] ~= born or revision < cursor or (tonumber(known[4]) or 0) > safe_horizon then
  return false
end
-- What was sent on a connection that has been given up may still arrive, after newer writes.
if link < (tonumber(known[6]) or 0) then
  return false
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local is_full = false
if lease > 0 then
  local outcome = redis.pcall('ZADD', replicas, now + lease, writer)
  is_full = type(outcome) == 'table' and outcome.err:find('OOM') ~= nil
end
if lease > 0 or ids_wanted > 0 or #ARGV >= FIRST_WRITE then
  -- Redis checks its memory only until a script's first write, and allows this one. So a full
  -- Redis still takes emergencies, and the deletes that make room. The replicas refuse the rest.
  redis.call('HDEL', meta, '')
end
if lease > 0 then
  redis.call('ZADD', replicas, now + lease, writer)
  redis.call('HSET', meta, 'link:' .. writer, link)
  for _, gone in ipairs(redis.call('ZRANGEBYSCORE', replicas, '-inf', now)) do
    redis.call('ZREM', replicas, gone)
    redis.call('HDEL', meta, 'link:' .. gone)
  end
end
local running = redis.call('ZRANGEBYSCORE', replicas, now, '+inf')

local found = redis.call('ZRANGEBYSCORE', changes, cursor + 1, '+inf', 'LIMIT', 0, page)
local values = #found > 0 and redis.call('HMGET', records, unpack(found)) or {}
if #found == page then
  return {0, is_full and 1 or 0, tonumber(redis.call('ZSCORE', changes, found[page])), lowest_id, running, found, values}
end

local overtaken = {}
for index, key in ipairs(found) do
  overtaken[key] = values[index] and values[index]:sub(1, #writer) ~= writer
end
local before = revision
for index = FIRST_WRITE, #ARGV, 2 do
  local key, value = ARGV[index], ARGV[index + 1]
  if not overtaken[key] then
    revision = revision + 1
    redis.call('HSET', records, key, value)
    redis.call('ZADD', changes, revision, key)
    if value == writer then
      redis.call('ZADD', removed, revision, key)
    end
  end
end

if revision > before then
  redis.call('HSET', meta, 'revision', revision)
  local excess = redis.call('ZCARD', removed) - REMOVED_KEPT
  local oldest = excess > 0 and redis.call('ZPOPMIN', removed, excess) or {}
  for index = 1, #oldest, 2 do
    local key, score = oldest[index], oldest[index + 1]
    if redis.call('ZSCORE', changes, key) == score then
      redis.call('ZREM', changes, key)
      redis.call('HDEL', records, key)
    end
  end
  if #oldest > 0 then
    redis.call('HSET', meta, 'horizon', oldest[#oldest])
  end
end
-- A replica may remember more ids than a Redis that has lost data.
local next_id = math.max(tonumber(known[5]), lowest_id) + ids_wanted
if next_id ~= tonumber(known[5]) then
  redis.call('HSET', meta, 'next_id', next_id)
end
return {1, is_full and 1 or 0, revision, next_id, running, found, values}
