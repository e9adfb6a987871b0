-- Renews a replica's lease in `meta`, and reserves ids. A new store is made here.
local meta = KEYS[1]
local format, born, first_id, lowest_id, ids_wanted, replica, lease, label = unpack(ARGV)

local found = redis.call('HGET', meta, 'format')
if found and found ~= format then
  return {found, '', 0, 0, 0, {}}
end

local time = redis.call('TIME')
local now, own = time[1] * 1000 + math.floor(time[2] / 1000), 'replica:' .. replica
local tried = redis.pcall('HSET', meta, own, 0)
local is_full = type(tried) == 'table' and tried.err:find('OOM') ~= nil
redis.call('HDEL', meta, own)
redis.call('HSET', meta, own, string.format('%d %s', now + lease, label))
if not found then
  redis.call('HSET', meta, 'format', format, 'born', born, 'next_id', first_id)
end

local fields, running = {}, {}
local all = redis.call('HGETALL', meta)
for index = 1, #all, 2 do
  local field, value = all[index], all[index + 1]
  local other, ends, its_label = field:match('^replica:(%d+)$'), value:match('^(%d+) (.*)$')
  if not other then
    fields[field] = value
  elseif (tonumber(ends) or 0) > now then
    table.insert(running, {other, its_label})
  else
    redis.call('HDEL', meta, field)
  end
end

-- A replica may remember more ids than a Redis that has lost data.
local next_id = math.max(fields.next_id, lowest_id) + ids_wanted
redis.call('HSET', meta, 'next_id', string.format('%d', next_id))
return {format, fields.born, next_id, is_full and 1 or 0, fields.migrating and 1 or 0, running}
