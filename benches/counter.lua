-- Has wrk ask for /small/N with N counting up from its argument, so that every request is a miss.
local number

function init(args)
  number = tonumber(args[1])
end

function request()
  number = number + 1
  return wrk.format("GET", "/small/" .. number)
end
