-- Arguments: PREFIX COUNT asks for PREFIX0, PREFIX1... in turn; PATH SIZE LENGTH for random ranges.
-- Requests are put together in advance where they can be, so that wrk is not the limit.
local prepared, turn = {}, 0
local template, size, length

function init(args)
  size, length = tonumber(args[2]), tonumber(args[3])
  if length then
    template = wrk.format("GET", args[1], { Range = "bytes=%d-%d" })
  else
    for number = 0, size - 1 do
      prepared[number] = wrk.format("GET", args[1] .. number)
    end
  end
end

function request()
  if length then
    local first = math.random(0, size - length)
    return template:format(first, first + length - 1)
  end
  turn = (turn + 1) % size
  return prepared[turn]
end

function done(summary, latency)
  local e = summary.errors
  local errors = e.connect + e.read + e.write + e.status + e.timeout
  print(summary.requests, summary.bytes, summary.duration, latency:percentile(99), errors)
end
